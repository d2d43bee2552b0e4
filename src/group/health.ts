/** Asks each member's `isAlive`, and has those rebuilt that say no. */
import type { Cancel } from '../base/environment.js';
import type { Context } from './context.js';
import type { Link } from './link.js';
import type { Members } from './members.js';

const FIRST_BACKOFF_MS = 1000;
const MAX_BACKOFF_MS = 60_000;
/** So many times the state is compared around the hook, one member at a time. */
const FIRST_CHECKS = 2;

export class Health {
  /** Nothing that a service can see changes between entries, so a member is asked once at each position. */
  readonly #askedAt = new WeakMap<Link, number>();
  readonly #asking = new Set<Link>();
  #hook = { code: '', checks: 0, writes: false };
  #backoffMs = 0;
  #illAt = -Infinity;
  /** Set during a back-off. */
  #cancel: Cancel | undefined;

  constructor(
    private readonly context: Context,
    private readonly members: Members,
    /** Has `check` called again soon. */
    private readonly wake: () => void,
  ) {}

  check(link: Link): void {
    const { profile } = this.context;
    if (!profile?.hasHealthHook || this.#cancel || this.#askedAt.get(link) === link.applied) return;
    if (this.#hook.code !== profile.code) this.#hook = { code: profile.code, checks: 0, writes: false };
    const hook = this.#hook;
    const isChecked = hook.checks < FIRST_CHECKS;
    if (
      hook.writes ||
      !link.isLive ||
      !(link.executes || link.role === 'aside') ||
      (isChecked ? this.#asking.size > 0 : this.#asking.has(link))
    )
      return;
    this.#askedAt.set(link, link.applied);
    this.#asking.add(link);
    void link.ask('health', { isChecked }).then((asked) => {
      const { kind = 'busy', text = '' } = asked?.answer ?? {};
      this.#asking.delete(link);
      if (kind !== 'busy') hook.checks++;
      hook.writes ||= kind === 'impure';
      if (kind === 'impure')
        this.members.takeOut(link, { cause: 'diverged', position: link.applied, text, hasSpokenTruly: true });
      else if (kind === 'ill' && this.#cancel) this.#askedAt.delete(link);
      else if (kind === 'ill') {
        this.#backOff();
        this.members.takeOut(link, { cause: 'unhealthy', position: link.applied, text });
      } else if (isChecked) this.wake();
    });
  }

  /** The member has hung outside any step. */
  hung(link: Link): void {
    if (this.#asking.has(link) && !this.#cancel) this.#backOff();
  }

  stop(): void {
    this.#cancel?.();
  }

  /** A service that is ill because of its state is ill again once it is rebuilt, so this goes ever more slowly. */
  #backOff(): void {
    const { clock, properties } = this.context;
    const isAgain =
      clock.elapsed() - this.#illAt < this.#backoffMs + MAX_BACKOFF_MS + properties.monitorTimeoutMs;
    this.#backoffMs = isAgain ? Math.min(2 * this.#backoffMs, MAX_BACKOFF_MS) : FIRST_BACKOFF_MS;
    this.#illAt = clock.elapsed();
    this.#cancel = clock.after(this.#backoffMs, () => {
      this.#cancel = undefined;
      this.wake();
    });
  }
}
