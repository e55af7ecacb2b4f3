import { ActiveObject, actor } from '../millrace.js';
import { bytesEach } from '../support/memory.js';

const handler = async (message) => message;

class Target {
  handle(message) {
    return handler(message);
  }
}

class Ticker extends Target {
  constructor(context) {
    super();
    this.context = context;
    context.every(3_600_000, () => this.handle(0));
  }
}

const used = (make, call) => async (index) => {
  const subject = make();
  if ((await call(subject, index)) !== index) throw new Error('Wrong reply');
  return subject;
};

export default {
  title: 'Heap held by each of 100,000 idle actors that have handled a message',
  unit: 'bytes',
  rounds: 1,
  nodeFlags: ['--expose-gc'],
  measure: (make) => bytesEach(make),
  entrants: {
    'millrace ActiveObject': () =>
      used(
        () => new ActiveObject(handler),
        (object, message) => object.ask(message),
      ),
    'millrace actor()': () =>
      used(
        () => actor(new Target()),
        (ref, message) => ref.handle(message),
      ),
    'millrace with a timer': () =>
      used(
        () => actor((context) => new Ticker(context)),
        (ref, message) => ref.handle(message),
      ),
  },
  peers: {
    async 'p-queue'() {
      const { default: PQueue } = await import('p-queue');
      return used(
        () => new PQueue({ concurrency: 1 }),
        (queue, message) => queue.add(() => handler(message)),
      );
    },
  },
};
