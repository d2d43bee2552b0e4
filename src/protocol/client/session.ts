import type { Cancel } from '../../base/environment.js';
import type { Identity } from '../../base/identity.js';
import { failure, isFailure, type Reply } from '../../base/reply.js';
import type { Transport } from '../backend.js';

/** Numbers one client's calls to one group, and knows which of them it may still ask for. */
export class Session {
  #next = 0;
  #floor = 0;
  /** Finished calls above the floor. */
  readonly #finished = new Set<number>();

  constructor(readonly id: string) {}

  /** Whether the floor is so far behind that this session should be left to the call that holds it there. */
  get isPinned(): boolean {
    return this.#finished.size > 16_384;
  }

  begin(): number {
    return this.#next++;
  }

  identity(sequence: number): Identity {
    return { kind: 'session', session: this.id, sequence, floor: this.#floor };
  }

  finish(sequence: number): void {
    if (sequence !== this.#floor) return void this.#finished.add(sequence);
    do this.#floor++;
    while (this.#finished.size > 0 && this.#finished.delete(this.#floor));
  }
}

type OnSession = (session: Session | Reply) => void;

/** A client's current session with one group, opened when it is first needed. */
export class SessionSource {
  current: Session | undefined;
  readonly #waiting = new Set<OnSession>();
  #cancelOpening: Cancel | undefined;

  constructor(
    private readonly transport: Transport,
    readonly group: string,
  ) {}

  /** Gives a new session, or the failure to open one. Calls that ask meanwhile share it, in order. */
  open(onSession: OnSession): Cancel {
    this.#waiting.add(onSession);
    if (this.#waiting.size === 1)
      this.#cancelOpening = this.transport.openSession(this.group, (reply) => this.#opened(reply));
    return () => {
      if (this.#waiting.delete(onSession) && this.#waiting.size === 0) this.#cancelOpening?.();
    };
  }

  /** Resolves once no session is being opened. */
  settled(): Promise<unknown> {
    return this.#waiting.size === 0
      ? Promise.resolve()
      : new Promise((resolve) => this.#waiting.add(resolve));
  }

  #opened(reply: Reply): void {
    const id = /^="([\da-z]+)"$/.exec(reply)?.[1];
    this.current = id === undefined ? undefined : new Session(id);
    const result =
      this.current ??
      (isFailure(reply) ? reply : failure('unavailable', 'The server is not a Lockstep node.'));
    const waiting = [...this.#waiting];
    this.#waiting.clear();
    for (const onSession of waiting) onSession(result);
  }
}
