/**
 * Runs attempts in child processes. An effect that was pending when the node ended may be what ended it, as by exhausting
 * memory or through an addon, and a thread can't contain that. Run here, it can't end the next start too.
 */
import { type ChildProcess, fork } from 'node:child_process';
import { once } from 'node:events';
import type { Cancel } from '../../base/environment.js';
import type { Attempt, Ending, Performer } from '../../base/performer.js';
import { failure } from '../../base/reply.js';

/** Without an attempt, it cancels that one. */
export type ToChild = readonly [id: number, attempt?: Attempt];
export type FromChild = readonly [id: number, ending: Ending];

class Child {
  readonly waiting = new Map<number, (ending: Ending) => void>();
  readonly ended: Promise<unknown>;
  /** The ids of the code that it has loaded. */
  readonly scripts = new Set<string | undefined>();
  readonly #process: ChildProcess;
  #taken = 0;
  #idleTimer: NodeJS.Timeout | undefined;
  isOpen = true;

  constructor(private readonly idleMs: number) {
    const child = fork(new URL('child.js', import.meta.url), { execArgv: [], serialization: 'advanced' });
    this.#process = child.on('message', ([id, ending]: FromChild) => this.#forget(id)?.(ending));
    this.ended = once(child, 'exit').then(
      ([code, signal]) => this.#lost(String(signal ?? code)),
      (error: unknown) => this.#lost(String(error)),
    );
  }

  run(attempt: Attempt, onEnd: (ending: Ending) => void): Cancel {
    const id = ++this.#taken;
    clearTimeout(this.#idleTimer);
    this.scripts.add(attempt.script?.id);
    this.waiting.set(id, onEnd);
    this.#send([id, { ...attempt, isRepeat: false }]);
    return () => {
      if (this.#forget(id)) this.#send([id]);
    };
  }

  end(): void {
    this.isOpen = false;
    clearTimeout(this.#idleTimer);
    this.#process.kill('SIGKILL');
  }

  /** A message that can't be sent is followed by the child's exit or its failure to start, which answers for it. */
  #send(message: ToChild): void {
    if (this.#process.connected) this.#process.send(message, () => undefined);
  }

  #forget(id: number): ((ending: Ending) => void) | undefined {
    const onEnd = this.waiting.get(id);
    if (this.waiting.delete(id) && this.waiting.size === 0 && this.isOpen)
      this.#idleTimer = setTimeout(() => this.end(), this.idleMs);
    return onEnd;
  }

  #lost(cause: string): void {
    this.end();
    const reply = failure(
      'interrupted',
      "The effect's process ended before the effect did. It may have acted.",
    );
    const retry = this.#taken > 1 ? 'alone' : 'again';
    const warning = `It ended the process that ran it apart, with ${cause}.`;
    for (const id of [...this.waiting.keys()])
      this.#forget(id)?.({ reply, retry, warning, hasLostProcess: true });
  }
}

export class Apart implements Performer {
  readonly #children = new Set<Child>();
  #shared: Child | undefined;

  /** A child stays this long with nothing to do, so that an attempt which is aborted can wind up. */
  constructor(private readonly idleMs: number) {}

  /** A module may take a lock or a port as it loads, so new attempts join it where it is running. */
  hasLoaded({ script, target }: Attempt): boolean {
    return (
      target.kind === 'function' && this.#shared?.isOpen === true && this.#shared.scripts.has(script?.id)
    );
  }

  perform(attempt: Attempt, onEnd: (ending: Ending) => void): Cancel {
    if (attempt.isAlone) return this.#start(0).run(attempt, onEnd);
    if (this.#shared?.isOpen !== true) this.#shared = this.#start(this.idleMs);
    return this.#shared.run(attempt, onEnd);
  }

  async close(): Promise<void> {
    for (const child of this.#children) child.end();
    await Promise.all([...this.#children].map(({ ended }) => ended));
  }

  #start(idleMs: number): Child {
    const child = new Child(idleMs);
    this.#children.add(child);
    void child.ended.then(() => this.#children.delete(child));
    return child;
  }
}
