/** The way between a node and the fakes: it takes time, is recorded, and suffers faults. */
import { labelOf } from '../../base/effects.js';
import type { Cancel, Clock } from '../../base/environment.js';
import { groupNameOf } from '../../base/identity.js';
import type { Attempt, Ending, Performer } from '../../base/performer.js';
import { endingOfThrown } from '../../platform/effects/endings.js';
import type { Evidence } from '../evidence.js';
import type { FaultStep } from '../plan.js';
import { Random } from '../random.js';
import type { Occasion } from '../simulator/world.js';

export interface Way {
  readonly clock: Pick<Clock, 'after'>;
  readonly evidence: Evidence;
  readonly latency: () => number;
  /** An effect has acted, and its result has not left yet. */
  readonly onActed: (occasion: Occasion) => void;
}

/** A fault that waits for an attempt. */
interface Trap {
  readonly step: FaultStep;
  /** Returns what ends the fault. */
  readonly onStrike: (detail: string) => Cancel;
  isSprung?: true;
}

/** As a broken connection would be told. Its stack has no frames, as they would differ between machines. */
function broken({ target }: Attempt, code: string, when: string): Ending {
  const cause = Object.assign(new Error(`${code}: the test made this effect fail ${when} it had acted`), {
    code,
  });
  const error = target.kind === 'fetch' ? new TypeError('fetch failed', { cause }) : cause;
  for (const each of [cause, error]) each.stack = String(each);
  return endingOfThrown(error);
}

export class FaultyEffects implements Performer {
  readonly #traps = new Set<Trap>();

  constructor(
    private readonly world: Performer,
    private readonly way: Way,
  ) {}

  /** The fault strikes the next attempt. One that fails attempts goes on to do so for its `forMs`. */
  lay(step: FaultStep, onStrike: Trap['onStrike']): void {
    this.#traps.add({ step, onStrike });
  }

  /** Takes away those that have not struck. */
  withdraw(): void {
    for (const trap of this.#traps) if (!trap.isSprung) this.#traps.delete(trap);
  }

  perform(attempt: Attempt, onEnd: (ending: Ending) => void): Cancel {
    const { clock, evidence, latency, onActed } = this.way;
    const { caller, call, args, idempotencyKey, target } = attempt;
    const [group, label] = [groupNameOf(caller), labelOf(target)];
    evidence.attempts.push({ at: evidence.now(), caller, call, label, args, idempotencyKey });
    const { step, end } = this.#spring(group, label, target.kind === 'task');
    const isLate = new Random(step?.seed ?? 0).chance(0.5);
    const delayMs = (isAfter: boolean): number =>
      latency() + (step?.fault === 'slow-effect' && isLate === isAfter ? (step.forMs ?? 0) : 0);
    let isOver = false;
    const stop = (): void => {
      if (isOver) return;
      isOver = true;
      cancel();
      end?.();
    };
    const answer = (ending: Ending): void => {
      if (isOver || step?.fault === 'hang-effect') return;
      cancel = clock.after(delayMs(true), () => {
        stop();
        onEnd(ending);
      });
    };
    let cancel = clock.after(delayMs(false), () => {
      if (step?.fault === 'fail-effect') return answer(broken(attempt, 'ECONNREFUSED', 'before'));
      if (step?.fault === 'hang-effect' && !isLate) return;
      cancel = this.world.perform(attempt, (ending) => {
        onActed({ group, methods: [label] });
        answer(step?.fault === 'lose-effect-result' ? broken(attempt, 'ECONNRESET', 'after') : ending);
      });
    });
    return stop;
  }

  /** A task has no connection to break, so it can only be slow. `end` is for when the attempt is over. */
  #spring(group: string, label: string, isTask: boolean): { step?: FaultStep; end?: Cancel } {
    const trap = [...this.#traps].find(
      ({ step }) =>
        (step.group ?? group) === group &&
        (step.when !== undefined || (step.method ?? label) === label) &&
        (!isTask || step.fault === 'slow-effect'),
    );
    if (trap === undefined || trap.isSprung) return { step: trap?.step };
    const { step } = trap;
    const end = trap.onStrike(`${label}() of ${group}`);
    if (step.fault === 'hang-effect' || step.fault === 'slow-effect') {
      this.#traps.delete(trap);
      return { step, end };
    }
    trap.isSprung = true;
    this.way.clock.after(step.forMs ?? 0, () => {
      this.#traps.delete(trap);
      end();
    });
    return { step };
  }
}
