/** The things that the scheduler's parts share. */
import type { Reply } from '../base/reply.js';
import type { TimerRole } from '../base/timer-role.js';
import type { Request } from './decisions.js';
import { Heap } from './heap.js';

/** Whom an event is for: the thread if it is still live, and otherwise background work with its key. */
export interface Owner {
  readonly thread: Thread | undefined;
  readonly key: string | undefined;
}

export interface Timer extends Owner {
  readonly id: number;
  readonly dueAt: number;
  /** Among timers due together, the one started first fires first. */
  readonly sequence: number;
  readonly label: string;
  readonly action:
    | {
        readonly kind: 'callback';
        readonly periodMs: number | undefined;
        readonly isData: boolean;
        readonly role?: TimerRole;
      }
    | { readonly kind: 'durable'; readonly method: string; readonly args: string };
  /** Set once it is due. */
  message: Message | undefined;
}

/** A call to another group whose reply the service waits for. */
export interface Call extends Owner {
  readonly id: number;
  readonly group: string;
  readonly label: string;
  readonly startedAt: number;
  probeAt: number;
}

export interface Wait extends Owner {
  readonly id: number;
  /** 0 if what it waits for has no owner. */
  readonly lock: number;
  readonly label: string;
  /** True once a message to wake it is queued. */
  isOver: boolean;
}

export type Content =
  | { readonly kind: 'request'; readonly request: Request }
  | { readonly kind: 'timer'; readonly timer: Timer }
  | { readonly kind: 'reply'; readonly call: Call; readonly reply: Reply }
  | { readonly kind: 'wake'; readonly wait: Wait };

export interface Message {
  /** Lower goes first. Log order, except that wake-ups come before all else. */
  readonly order: number;
  readonly content: Content;
  /** False once it is delivered or withdrawn. */
  isQueued: boolean;
}

export interface QueuedRequest {
  readonly request: Request;
  readonly lane: Lane;
  readonly message: Message;
}

const isOlder = (a: Message, b: Message): boolean => a.order < b.order;
const isQueued = (message: Message): boolean => message.isQueued;

export function messageQueue(): Heap<Message> {
  return new Heap(isOlder, isQueued);
}

export function older(a: Message | undefined, b: Message | undefined): Message | undefined {
  return a === undefined || (b !== undefined && b.order < a.order) ? b : a;
}

/** Work that runs one operation at a time. */
export class Lane {
  /** The operation under way, and above it those that came back through its calls. The top one has control. */
  readonly stack: Thread[] = [];
  /** Requests and durable timers. */
  readonly requests = messageQueue();
  /** Requests that a live thread of this group was waiting for when they came. They pass the pool and a checkpoint. */
  readonly descendants = messageQueue();
  /** Events whose thread has ended, and which a checkpoint has to wait for. */
  readonly background = messageQueue();
  /** Timers whose thread has ended, and which a checkpoint can hold. */
  readonly periodic = messageQueue();
  /** How many of its queued requests another group waits for. */
  awaited = 0;
  /** The messages under which the lane stands in the two lists of candidates. */
  continuing: Message | undefined;
  starting: Message | undefined;
  isDirty = false;
}

/** One operation, with all that it awaits or starts. */
export class Thread {
  isLive = true;
  inbox: Heap<Message> | undefined;
  /** Those of its lane's descendants that descend from it. */
  descendants: Heap<Message> | undefined;
  /** True if it runs on control that the thread below it has lent. */
  isBorrower = false;
  /** When it last passed on a probe from each sender. */
  probedAt: Map<string, number> | undefined;
  /** How many of its timers and calls have not been delivered. */
  timers = 0;
  calls = 0;
  waits: Set<Wait> | undefined;
  /** The uptimes at which it began, and at which it has run for too long. */
  startedAt = 0;
  deadline = Infinity;
  /** The uptime at which it is given up, if it has had nothing of its own to wait for until then. */
  stallDeadline: number | undefined;
  /** True once its waits have been ended with an error, which is done only once. */
  wasInterrupted = false;

  constructor(
    readonly id: number,
    readonly lane: Lane,
    readonly key: string | undefined,
    /** What started it, such as `deposit()`. */
    readonly label: string,
    readonly request: Request | undefined,
  ) {}

  /** Nothing that it started can wake it. */
  get isStalled(): boolean {
    return this.timers === 0 && this.calls === 0 && this.inbox?.peek() === undefined;
  }

  get hasWaits(): boolean {
    return this.waits !== undefined && this.waits.size > 0;
  }
}
