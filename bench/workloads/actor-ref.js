import { costsAtMost } from '../harness/targets.js';
import { ActiveObject, actor, ActorMap, supervise } from '../millrace.js';
import { callers, checksum, handler } from '../support/callers.js';

export default {
  title: 'A call through a ref, against ask',
  checksum,
  entrants: {
    floor: () => callers(handler),
    'millrace ask'() {
      const object = new ActiveObject(handler);
      return callers((message) => object.ask(message));
    },
    'millrace actor()'() {
      const ref = actor({ handler });
      return callers((message) => ref.handler(message));
    },
    'millrace concurrent'() {
      const ref = actor({ handler }, { concurrent: ['handler'] });
      return callers((message) => ref.handler(message));
    },
    async 'millrace self'() {
      const [ref] = await supervise(({ self }) => ({ handler, own: () => [self] })).own();
      return callers((message) => ref.handler(message));
    },
    'millrace ActorMap.get()'() {
      const map = new ActorMap(() => ({ handler }));
      return callers((message) => map.get(message % 4).handler(message));
    },
  },
  targets: [costsAtMost('millrace actor()', 1.5, 'millrace ask')],
};
