/** Runs a simulated service's piscina tasks for real, one at a time, while virtual time stands still. */
import { badOption } from '../../base/bad-option.js';
import { labelOf } from '../../base/effects.js';
import type { Attempt, Ending } from '../../base/performer.js';
import { failure } from '../../base/reply.js';
import { deferred, within } from '../../base/waiting.js';
import { Turns } from '../../logging/turns.js';
import { RealEffects } from '../../platform/effects.js';
import { realClock } from '../../platform/system.js';
import type { Loop } from '../simulator/loop.js';
import type { Surroundings } from './fakes.js';

const TIMEOUT_MS = 30_000;

/** Runs share the threads, which take far longer to start than a seed does to run. They end when they are idle. */
const threads = new RealEffects();
const turns = new Turns();
let instances = 0;

/** For one run, whose tasks find their modules as they are when first loaded. */
export function surroundingsOf(loop: Loop, onMistake: Surroundings['onMistake']): Surroundings {
  const instance = ++instances;
  const run = async ({ target, script, ...rest }: Attempt): Promise<Ending> => {
    const alone = target.kind === 'task' && {
      pool: { ...target.pool, maxThreads: 1, concurrentTasksPerWorker: 1 },
    };
    const attempt = { ...rest, target: { ...target, ...alone }, script: script && { ...script, instance } };
    const ended = deferred<Ending>();
    const ending = await within(realClock, TIMEOUT_MS, ended.promise).finally(
      threads.perform(attempt, ended.resolve),
    );
    if (ending) return ending;
    const message = `The task ${labelOf(target)}() had not ended after ${TIMEOUT_MS} ms. A test runs tasks one at a time, so one that waits for another needs a fake.`;
    onMistake(badOption(message));
    return { reply: failure('timeout', message) };
  };
  return { onMistake, runTask: (attempt) => loop.holdFor(turns.take(() => run(attempt))) };
}
