/** Runs members in this thread, on virtual time. Their messages keep their order, as between real threads. */
import { Queue } from '../../base/queue.js';
import type { Program } from '../../realm/bundle/bundle.js';
import type { Observer } from '../../replica/execution.js';
import { Member } from '../../replica/member.js';
import type { FromMember, ToMember, Worker, WorkerListener } from '../../replica/messages.js';
import type { Scope } from './loop.js';

export interface MemberParts {
  /** The node's. */
  readonly scope: Scope;
  readonly listener: WorkerListener;
  /** Code that has been compiled before, by its id. */
  readonly programs: ReadonlyMap<string, Program>;
  readonly latency: () => number;
  readonly observer?: Observer;
  /** Called before the member handles a message, and when it has made one. Either may end it. */
  readonly handling?: (message: ToMember) => void;
  readonly said?: (message: FromMember) => void;
  readonly ended?: () => void;
}

/** Thrown into a member, it makes that stand still for good. */
export class Hang extends Error {}

/** A thread gets a copy of what it is sent. A restored state may keep, and change, the bytes that it came from. */
function copyOf(message: ToMember): ToMember {
  if (message.kind === 'update') return { ...message, bytes: new Uint8Array(message.bytes) };
  if (message.kind === 'ask' && message.topic === 'verify')
    return { ...message, about: { checkpoint: new Uint8Array(message.about.checkpoint) } };
  return message.kind === 'load' && message.checkpoint
    ? { ...message, checkpoint: new Uint8Array(message.checkpoint) }
    : message;
}

export class SimulatedMember implements Worker {
  readonly scope: Scope;
  /** How many times longer it takes over each message. */
  slowness = 1;
  readonly #member: Member;
  readonly #inbox = new Queue<ToMember>();
  readonly #outbox = new Queue<() => void>();
  #isHeard = true;

  constructor(private readonly parts: MemberParts) {
    this.scope = parts.scope.child();
    this.#member = new Member(
      (message) => {
        if (this.scope.isAlive) parts.said?.(message);
        if (this.scope.isAlive) this.#tell(() => parts.listener.message(message));
      },
      { observer: parts.observer, compiled: ({ id }) => parts.programs.get(id) },
    );
  }

  get isIdle(): boolean {
    return this.#inbox.size <= 1;
  }

  post(message: ToMember): void {
    this.#inbox.push(copyOf(message));
    if (this.#inbox.size === 1) this.#handleSoon();
  }

  terminate(): void {
    this.#isHeard = false;
    this.#end();
  }

  /** What it has sent still arrives, and then the news of its end. */
  crash(): void {
    if (this.scope.isAlive) this.#tell(() => this.parts.listener.exit('its thread was made to crash.'));
    this.#end();
  }

  /** It may be in the middle of a message, which it goes on with. */
  release(): void {
    queueMicrotask(() => this.#member.close());
  }

  #end(): void {
    if (this.scope.isAlive) this.parts.ended?.();
    this.scope.end();
    this.release();
  }

  #handleSoon(): void {
    const message = this.#inbox.peek();
    if (message === undefined) return;
    const isHeavy = message.kind === 'load' || (message.kind === 'ask' && message.topic === 'verify');
    this.scope.after(this.parts.latency() * this.slowness * (isHeavy ? 30 : 1), () => {
      this.parts.handling?.(message);
      try {
        if (this.scope.isAlive) this.#member.receive(message);
      } catch (error) {
        if (error instanceof Hang) return;
        throw error;
      }
      this.#inbox.shift();
      this.#handleSoon();
    });
  }

  #tell(news: () => void): void {
    this.#outbox.push(news);
    this.parts.scope.after(this.parts.latency(), () => {
      if (this.#isHeard) this.#outbox.shift()?.();
    });
  }
}
