/** What the dashboard reads besides the status. docs/monitoring.md explains the fields. */
import type { Properties } from './properties.js';
import type { MemberStatus, NodeStatus } from './status.js';

/** The first few of many. */
export interface Excerpt<Item> {
  readonly count: number;
  readonly first: readonly Item[];
}

export interface Operation {
  /** As the message of a deadlock numbers it. */
  readonly thread: number;
  /** What started it, such as `deposit()`. */
  readonly label: string;
  readonly key: string | null;
  /** That of its call; null if a timer or the bootstrap started it. */
  readonly position: number | null;
  readonly ageMs: number;
  /** Empty if it awaits only promises that the scheduler knows nothing of. */
  readonly awaits: Excerpt<string>;
}

export interface Lock {
  /** The scheduler learns a lock's name from those that wait for it, so this is null if none does. */
  readonly label: string | null;
  readonly holders: Excerpt<string>;
  readonly waiters: number;
}

export interface PendingTimer {
  readonly label: string;
  readonly kind: 'timeout' | 'interval' | 'durable';
  /** Negative if it is overdue. */
  readonly dueInMs: number;
}

/** What one member's scheduler is waiting on. */
export interface Waits {
  readonly position: number;
  readonly scheduling: 'serial' | 'concurrent';
  /** What keeps every queued call from starting, besides the operations ahead of it. */
  readonly heldBy: 'bootstrap' | 'checkpoint' | 'maxThreads' | null;
  /** Oldest first. */
  readonly operations: Excerpt<Operation>;
  /** The calls that have not started, and the methods that most of them are for. */
  readonly queued: number;
  readonly queuedMethods: Excerpt<{ readonly method: string; readonly calls: number }>;
  /** Those with the most waiters first. */
  readonly locks: Excerpt<Lock>;
  /** Soonest first. */
  readonly timers: Excerpt<PendingTimer>;
  /** The calls and locks that are awaited by work whose operation has ended. */
  readonly background: Excerpt<string>;
}

export type MemberDetail = Omit<MemberStatus, 'node'> & { readonly node: string | null };

/** A member that was asked, and has not answered in time. */
export interface Silence {
  readonly member: string;
  readonly doing: 'service-code' | 'state' | 'sync' | 'unknown';
  /** Of the step that it is in, if it is in one. */
  readonly position: number | null;
}

/** A group as the node that orders its calls sees it. */
export interface Inspection {
  readonly position: number;
  /** With the reader, which is in no status. */
  readonly members: readonly MemberDetail[];
  /** Entries that have been accepted, and whose output has not left. */
  readonly backlog: number;
  /** Calls in the log whose callers wait: queued, running or parked. */
  readonly unanswered: number;
  /** Null unless this node has taken one since it began to order the group's calls. */
  readonly lastCheckpoint: {
    readonly ageMs: number;
    readonly durationMs: number;
    readonly bytes: number;
  } | null;
  /** Null if no member has answered. */
  readonly scheduler: (Waits & { readonly member: string }) | null;
  readonly silent: readonly Silence[];
}

/** The calls from outside that one node answered for one group, in one second. */
export interface Second {
  /** When it ended. */
  readonly at: number;
  readonly calls: number;
  /** Those whose outcome was not `ok`. */
  readonly errors: number;
  /** Null if there were no calls. */
  readonly medianMs: number | null;
  readonly p99Ms: number | null;
}

/** How many members a group should have, and how far one may lag. */
export type Thresholds = Pick<Properties, 'minReplicas' | 'slowLagEntries'>;

export interface Overview extends NodeStatus {
  /** By the node's clock. */
  readonly at: number;
  /** For each group, the calls of the last whole second. */
  readonly rates: Readonly<Record<string, number>>;
  readonly thresholds: Readonly<Record<string, Thresholds>>;
  /** Of the group that was named, oldest first. */
  readonly history: readonly Second[];
}
