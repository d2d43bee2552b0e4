import type { Cancel } from '../../base/environment.js';
import type { Identity } from '../../base/identity.js';
import { failure, failureOf, isFailure, type Reply } from '../../base/reply.js';
import { isPassingFailure } from '../../base/retrying.js';
import type { Transport } from '../backend.js';
import type { Metadata } from '../metadata.js';

const NO_NODE = { code: 'unavailable', message: 'The server is not a Lockstep node.' } as const;

/** Numbers one client's calls to one group, and knows which of them it may still ask for. */
export class Session {
  #next = 0;
  #floor = 0;
  /** Finished calls above the floor. */
  readonly #finished = new Set<number>();

  constructor(
    readonly id: string,
    /** What it was opened with, and is closed with. */
    readonly metadata?: Metadata,
  ) {}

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
  readonly #waiting = new Map<OnSession, Metadata | undefined>();
  readonly #whenSettled: (() => void)[] = [];
  #cancelOpening: Cancel | undefined;

  constructor(
    private readonly transport: Transport,
    readonly group: string,
  ) {}

  /** Gives a new session, or the failure to open one. Calls that ask meanwhile share it, in order. */
  open(onSession: OnSession, metadata?: Metadata): Cancel {
    this.#waiting.set(onSession, metadata);
    if (this.#waiting.size === 1)
      this.#cancelOpening = this.transport.openSession(
        this.group,
        (reply) => this.#opened(reply, metadata),
        metadata,
      );
    return () => {
      if (!this.#waiting.delete(onSession) || this.#waiting.size > 0) return;
      this.#cancelOpening?.();
      this.#settle();
    };
  }

  /** Resolves once no session is being opened. */
  settled(): Promise<unknown> {
    return this.#waiting.size === 0
      ? Promise.resolve()
      : new Promise((resolve) => this.#whenSettled.push(() => resolve(undefined)));
  }

  #opened(reply: Reply, metadata: Metadata | undefined): void {
    const id = /^="([\da-z]+)"$/.exec(reply)?.[1];
    this.current = id === undefined ? undefined : new Session(id, metadata);
    const { code, message } = isFailure(reply) ? failureOf(reply) : NO_NODE;
    const result = this.current ?? failure(code, message);
    const waiting = [...this.#waiting];
    this.#waiting.clear();
    // An interceptor that has refused one caller's token may take another's.
    const isPersonal = !isPassingFailure({ code });
    // So the others are the first to try again.
    if (!this.current) waiting.sort(([, a], [, b]) => Number(a === metadata) - Number(b === metadata));
    for (const [onSession, own] of waiting) {
      if (!isPersonal || own === metadata) onSession(result);
      else if (this.current) onSession(this.current);
      else this.open(onSession, own);
    }
    if (this.#waiting.size === 0) this.#settle();
  }

  #settle(): void {
    for (const resolve of this.#whenSettled.splice(0)) resolve();
  }
}
