import type { Cancel, Clock, Level } from '../base/environment.js';
import type { Members } from './members.js';

const DELAY_MS = 250;
/** A rehearsal pauses one member, so they stop once the state has grown enough for that to be felt. */
const TOO_SLOW_MS = 100;

/**
 * Warns of state that no checkpoint can hold, moments after the method that made it is first called, and not
 * when the first checkpoint falls due.
 */
export class Rehearsals {
  readonly #called = new Set<string>();
  #cancel: Cancel | undefined;
  #startedAt = 0;
  #isOver = false;

  constructor(
    private readonly clock: Clock,
    private readonly members: Members,
    private readonly report: (level: Level, text: string) => void,
  ) {}

  called(method: string): void {
    if (this.#isOver || this.#called.has(method)) return;
    this.#called.add(method);
    this.#cancel ??= this.clock.after(DELAY_MS, () => {
      this.#cancel = undefined;
      this.#startedAt = this.clock.elapsed();
      const link = this.members.links.findLast(({ isCurrent }) => isCurrent);
      void link?.ask('rehearse', null).then((asked) => asked && this.#rehearsed(asked.answer));
    });
  }

  #rehearsed(problem: string | undefined): void {
    if (this.#isOver) return;
    if (problem !== undefined) this.report('warn', `A checkpoint would be refused now. ${problem}`);
    if (problem !== undefined || this.clock.elapsed() - this.#startedAt > TOO_SLOW_MS) this.stop();
  }

  stop(): void {
    this.#isOver = true;
    this.#cancel?.();
  }
}
