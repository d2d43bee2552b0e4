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
  /** The same code as the member is told to load, in an object that has been compiled before. */
  readonly program: Program | undefined;
  readonly latency: () => number;
  readonly observer?: Observer;
  /** Called before the member handles a message, and when it has made one. Either may end it. */
  readonly handling?: (message: ToMember) => void;
  readonly said?: (message: FromMember) => void;
  readonly ended?: () => void;
}

/** A thread gets a copy of what it is sent. A restored state may keep, and change, the bytes that it came from. */
function copyOf(message: ToMember, known: Program | undefined): ToMember {
  if (message.kind === 'verify') return { ...message, checkpoint: new Uint8Array(message.checkpoint) };
  if (message.kind !== 'load') return message;
  const program = known?.bundle.code === message.program.bundle.code ? known : message.program;
  return { ...message, program, checkpoint: message.checkpoint && new Uint8Array(message.checkpoint) };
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
    this.#member = new Member((message) => {
      if (this.scope.isAlive) parts.said?.(message);
      if (this.scope.isAlive) this.#tell(() => parts.listener.message(message));
    }, parts.observer);
  }

  get isIdle(): boolean {
    return this.#inbox.size <= 1;
  }

  post(message: ToMember): void {
    this.#inbox.push(copyOf(message, this.parts.program));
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

  #end(): void {
    if (this.scope.isAlive) this.parts.ended?.();
    this.scope.end();
  }

  #handleSoon(): void {
    const message = this.#inbox.peek();
    if (message === undefined) return;
    const isHeavy = message.kind === 'load' || message.kind === 'verify';
    this.scope.after(this.parts.latency() * this.slowness * (isHeavy ? 30 : 1), () => {
      this.parts.handling?.(message);
      if (this.scope.isAlive) this.#member.receive(message);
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
