// Calling a method of an actor's object, and what its caller gets back.
import { isInstance } from '../core/inspect.js';
import type { Context } from '../core/run/context.js';
import type { Resource } from '../core/wait/resource.js';
import { isThenable, toPromise } from '../core/thenable.js';
import { isGenerator, iterationOf } from './iteration.js';
import type { Life } from './life.js';
import { isGeneratorFunction, type Mode, warnOfGenerator } from './methods.js';
import { type MethodCall, methodOf, Misuse } from './target.js';

export function applyMethod(
  actor: Resource,
  target: object,
  { method: name, args }: MethodCall,
  mode: Mode | undefined,
): unknown {
  const method = methodOf(target, name, actor);
  const result = method.apply(target, args);
  const mayGenerate = typeof result === 'object' && !isInstance(result, Promise);
  if (mayGenerate && mode === undefined && isGeneratorFunction(method))
    warnOfGenerator(target, name, method, actor.label);
  return result;
}

/** The result of a `concurrent` or `stepwise` method. A generator becomes an iteration, which ends with `life`. */
export function resultInMode(
  actor: Resource,
  life: () => Life,
  call: MethodCall,
  mode: Mode,
  context: Context,
  result: unknown,
): unknown {
  const wrap = (value: unknown): unknown => {
    if (isGenerator(value)) {
      // A call that was made before an inner ref's lists were known has only its context to follow its signal.
      const options = 'options' in call ? call.options : { signal: context.signal };
      return iterationOf(life(), mode, value, options, context);
    }
    if (mode === 'concurrent') return value;
    throw new Misuse(`stepwise must name generator methods of ${actor.label}, got "${call.method}"`);
  };
  return isThenable(result) ? toPromise(result).then(wrap) : wrap(result);
}
