/**
 * What nodes say to each other. A change that an older node would misread needs a new `WIRE_VERSION`. So does one to
 * what these carry, such as a member's messages and the cells of its pulse.
 */
import type { LockstepErrorCode } from '../base/errors.js';
import type { GroupNews } from '../base/events.js';
import type { Wishes } from '../base/identity.js';
import { failure, type Reply } from '../base/reply.js';
import type { GroupProperties, GroupStatus } from '../base/status.js';
import type { Entry } from '../logging/entries.js';
import type { Bundle } from '../realm/bundle/bundle.js';
import type { FromMember, Standing, ToMember } from '../replica/messages.js';
import type { Lane } from './pipe.js';
import type { Copy } from './shelf.js';

/** A call did not reach the log, because the node that it went to does not lead its group, or not yet. */
export const MOVED = failure('unavailable', 'Its group is changing its leader.');
/** A call may have reached the log, and the node that would have answered it is gone or leads no more. */
export const DEPOSED = failure(
  'interrupted',
  "Its group's leader changed, or the way there ended, before it was answered.",
);

/** Only a node that is `able` is given members, or a group to lead. */
export type Condition = 'joining' | 'able' | 'cut-off' | 'leaving';

export type GroupChange =
  | { readonly kind: 'checkpoint' | 'delete' }
  | { readonly kind: 'configure'; readonly changes: unknown }
  | { readonly kind: 'add'; readonly donor: string | undefined }
  | { readonly kind: 'migrate'; readonly member: string; readonly donor: string | undefined }
  | { readonly kind: 'remove' | 'primary' | 'kill'; readonly member: string }
  | { readonly kind: 'upgrade'; readonly bundle: Bundle };

/** What a leader tells the others of a group. */
export interface Bulletin {
  /** That of the group's record, and the revision at which the sender was named as its leader. */
  readonly id: string;
  readonly lead: number;
  /** Calls should be sent to it if either is set, and otherwise wait. */
  readonly isOpen: boolean;
  readonly isRefusing: boolean;
  /** Both are missing until its data has been opened. */
  readonly status?: GroupStatus | undefined;
  readonly properties?: GroupProperties | undefined;
  /** The runs that have all that they should have of it: a live member, its checkpoints, or nothing. */
  readonly supplied: readonly string[];
  /** Why it does not run. With a `code`, trying again will not help. */
  readonly failure?: { readonly message: string; readonly code: LockstepErrorCode | undefined } | undefined;
}

/** For each topic, what a node is asked and what it answers. A string in place of an answer says what went wrong. */
export interface Requests {
  accept: [{ readonly group: string; readonly entry: Entry; readonly wishes: Wishes | undefined }, Reply];
  /** From another group. */
  deliver: [{ readonly group: string; readonly entry: Entry }, Reply];
  change: [{ readonly group: string; readonly change: GroupChange }, Reply];
  /** A group's name, and its `Inspection`. */
  inspect: [string, Reply];
  holds: [Copy, boolean];
  keep: [{ readonly copy: Copy; readonly bytes: Uint8Array }, true | string];
  fetch: [Copy, Uint8Array | string];
  /** Answered after fresh bulletins. */
  news: [null, true];
  /** Answered once the asker has no member of the groups that the other leads. */
  vacate: [null, true];
}

export type Topic = keyof Requests;

/** `seat` numbers a leader's members, across its groups. */
export type ToHost =
  | {
      readonly kind: 'spawn';
      readonly seat: number;
      readonly group: { readonly name: string; readonly id: string };
      readonly id: string;
      /** Missing for a reader or a trial, which no other leader will take over. */
      readonly epoch: number | undefined;
    }
  | {
      readonly kind: 'post';
      readonly seat: number;
      readonly message: Exclude<ToMember, { kind: 'start' }>;
      readonly released: number;
      /** No caller waits for what this member makes of it. */
      readonly isSpare: boolean;
    }
  /** One that `isKept` waits for the next leader. */
  | { readonly kind: 'end'; readonly seat: number; readonly isKept: boolean };

export type FromHost =
  /** Comes first. */
  | { readonly kind: 'standing'; readonly seat: number; readonly standing: Standing | undefined }
  | { readonly kind: 'said'; readonly seat: number; readonly message: FromMember; readonly isSpare: boolean }
  | {
      readonly kind: 'pulse';
      readonly seat: number;
      readonly cells: Uint8Array;
      readonly memoryBytes: number;
    }
  | { readonly kind: 'exit'; readonly seat: number; readonly cause: string; readonly isOutOfMemory: boolean }
  /** A later leader has it. */
  | { readonly kind: 'taken'; readonly seat: number };

export type Notice =
  /** `group` is the group's id. */
  | { readonly kind: 'to-host'; readonly group: string; readonly body: ToHost }
  | { readonly kind: 'from-host'; readonly body: FromHost }
  | { readonly kind: 'bulletin'; readonly group: string; readonly bulletin: Bulletin }
  | { readonly kind: 'event'; readonly group: string; readonly news: GroupNews }
  | { readonly kind: 'probe'; readonly group: string; readonly entry: Entry }
  /** The checkpoints that a group still has. `group` is its id. */
  | { readonly kind: 'keep-only'; readonly group: string; readonly positions: readonly number[] };

export type Message =
  | Notice
  | { readonly kind: 'condition'; readonly condition: Condition }
  | { readonly kind: 'ask'; readonly id: number; readonly topic: Topic; readonly body: unknown }
  | { readonly kind: 'answer'; readonly id: number; readonly body: unknown }
  | { readonly kind: 'cancel'; readonly id: number };

/** Records that no caller waits for go together, which spares the other nodes a wake-up for each. */
const SLACK_MS = { toHost: 50, fromHost: 10 };

function carriesState(message: ToMember | FromMember): boolean {
  if (message.kind === 'ask') return message.topic === 'verify';
  return (
    message.kind === 'captured' ||
    message.kind === 'update' ||
    (message.kind === 'load' && message.checkpoint !== undefined)
  );
}

/** A checkpoint may take seconds to cross, so calls and other groups' records overtake it. */
export function laneOf(message: Message): Lane | undefined {
  if (message.kind === 'to-host')
    return {
      order: message.group,
      isBulky: message.body.kind === 'post' && carriesState(message.body.message),
      slackMs: message.body.kind === 'post' && message.body.isSpare ? SLACK_MS.toHost : 0,
    };
  if (message.kind === 'from-host')
    return {
      order: message.body.seat,
      isBulky: message.body.kind === 'said' && carriesState(message.body.message),
      slackMs: message.body.kind === 'said' && message.body.isSpare ? SLACK_MS.fromHost : 0,
    };
  const isCopy =
    message.kind === 'ask'
      ? message.topic === 'keep'
      : message.kind === 'answer' && message.body instanceof Uint8Array;
  return isCopy ? { order: 'copies', isBulky: true } : undefined;
}
