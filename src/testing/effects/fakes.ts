/** Stands in for the world outside a service. Nothing that a test runs does real I/O. */
import { badOption } from '../../base/bad-option.js';
import { CURRENT_EFFECT, type CurrentEffect, labelOf, type Target } from '../../base/effects.js';
import type { Cancel, Clock } from '../../base/environment.js';
import { type LockstepError, messageOf } from '../../base/errors.js';
import type { Attempt, Ending, Performer } from '../../base/performer.js';
import { failure } from '../../base/reply.js';
import { decodeValue } from '../../base/value.js';
import { sleep } from '../../base/waiting.js';
import { abortable } from '../../platform/effects/abortable.js';
import { endingOfResult, endingOfThrown } from '../../platform/effects/endings.js';
import { attemptFetch } from '../../platform/effects/fetch.js';
import { describeValue } from '../words.js';

export interface FakeTools {
  /** Waits in the run's own time. */
  readonly sleep: (delayMs: number) => Promise<void>;
}

/**
 * Makes the fakes of one run: `fetch(request)`, and a function for each declared effect, under its name or under
 * `FILE#NAME`. What else the object holds is the fakes' own state.
 */
export type MakeFakes<Fakes extends object = object> = (tools: FakeTools) => Fakes;

export interface Surroundings {
  /** Runs a piscina task that has no fake. */
  readonly runTask: (attempt: Attempt) => Promise<Ending>;
  readonly onMistake: (mistake: LockstepError) => void;
}

type Fake = (...args: unknown[]) => unknown;

const EXAMPLE = 'such as () => ({ fetch: (request) => Response.json({ paid: true }) })';

export function checkMakeFakes(make: unknown): MakeFakes | undefined {
  if (make === undefined || typeof make === 'function') return make as MakeFakes | undefined;
  throw badOption(`effects must be a function that makes the fakes, ${EXAMPLE}.`);
}

function makeFakes(make: MakeFakes | undefined, tools: FakeTools): object {
  let fakes: unknown;
  try {
    fakes = make ? make(tools) : {};
  } catch (error) {
    throw badOption(`effects threw as it made the fakes: ${messageOf(error)}`);
  }
  if (typeof fakes === 'object' && fakes !== null && !('then' in fakes)) return fakes;
  throw badOption(`effects must return an object of fakes, ${EXAMPLE}. It returned ${describeValue(fakes)}.`);
}

/** `AsyncLocalStorage` would mark the promises of the realms that run on this thread, so this lasts until an await. */
function callAs(effect: CurrentEffect, call: () => unknown): unknown {
  Object.assign(globalThis, { [CURRENT_EFFECT]: () => effect });
  try {
    return call();
  } finally {
    Reflect.deleteProperty(globalThis, CURRENT_EFFECT);
  }
}

export class FakeEffects implements Performer {
  readonly fakes: object;

  constructor(
    make: MakeFakes | undefined,
    clock: Pick<Clock, 'after'>,
    private readonly surroundings: Surroundings,
  ) {
    this.fakes = makeFakes(make, {
      sleep(delayMs: unknown) {
        if (typeof delayMs === 'number' && !Number.isNaN(delayMs)) return sleep(clock, delayMs);
        // To the service, what a fake throws is only an effect that failed.
        const mistake = badOption(`sleep() takes milliseconds, not ${describeValue(delayMs)}.`);
        surroundings.onMistake(mistake);
        return Promise.reject(mistake);
      },
    });
  }

  perform(attempt: Attempt, onEnd: (ending: Ending) => void): Cancel {
    return abortable(onEnd, (signal, end) => this.#attempt(attempt, signal).then(end));
  }

  #fakeFor(target: Target): Fake | undefined {
    const names = [
      ...(target.kind === 'function' ? [`${target.module}#${target.name}`] : []),
      labelOf(target),
    ];
    return names
      .map((name): unknown => Reflect.get(this.fakes, name))
      .find((fake): fake is Fake => typeof fake === 'function');
  }

  #mistake(message: string): Ending {
    this.surroundings.onMistake(badOption(message));
    return { reply: failure('bad-request', message) };
  }

  /** It never rejects. */
  async #attempt(attempt: Attempt, signal: AbortSignal): Promise<Ending> {
    const { target, args, idempotencyKey, number, maxResultBytes } = attempt;
    const fake = this.#fakeFor(target);
    if (fake === undefined) {
      if (target.kind === 'task') return this.surroundings.runTask(attempt);
      const name = labelOf(target);
      return this.#mistake(
        `The effect ${name}() has no fake, and a test does no real I/O. Give it one: effects: () => ({ ${name}(${name === 'fetch' ? 'request' : '…'}) { … } }).`,
      );
    }
    const call = (given: unknown[]): unknown =>
      callAs({ idempotencyKey, attempt: number, signal }, () => fake.apply(this.fakes, given));
    if (target.kind === 'fetch') {
      let mistake: Ending | undefined;
      const ending = await attemptFetch(attempt, signal, async (request) => {
        const response = await call([request]);
        if (response instanceof Response) return response;
        mistake = this.#mistake(`The fake of fetch must return a Response, not ${describeValue(response)}.`);
        return new Response();
      });
      return mistake ?? ending;
    }
    try {
      return endingOfResult(await call(decodeValue(args) as unknown[]), maxResultBytes);
    } catch (error) {
      return endingOfThrown(error);
    }
  }
}
