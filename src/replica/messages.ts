/** What passes between a group and one of its members. Each direction keeps its order. */
import type { LockstepErrorCode } from '../base/errors.js';
import type { Layer } from '../base/properties.js';
import type { Waits } from '../base/watching.js';
import type { Skip } from '../logging/entries.js';
import type { LogRecord } from '../logging/storage.js';
import type { Bundle } from '../realm/bundle/bundle.js';
import type { HealthResult, Read, ReadResult } from './asides.js';
import type { BootstrapCall } from './bootstrap.js';
import type { MethodNames } from './methods.js';
import type { Taken } from './outputs.js';

/** What a group needs to know of the code that it runs. */
export interface Profile {
  readonly code: string;
  /** How many upgrades have led to it. */
  readonly generation: number;
  /** Where the member that tells of it stood. */
  readonly position: number;
  /** The time of the group's first entry. */
  readonly origin: number;
  readonly methods: MethodNames;
  readonly reads: readonly string[];
  readonly layer: Layer;
  readonly hasHealthHook: boolean;
  readonly hasUpdateHooks: boolean;
}

/** A state that a donor holds for a new member. */
export interface Offer {
  readonly position: number;
  readonly length: number;
  readonly digest: string;
}

/** For each topic, what a member is asked and what it answers. */
export interface Questions {
  /** What is wrong with this checkpoint, once it is restored on the side. The sender has no more use for these bytes. */
  verify: [{ readonly checkpoint: Uint8Array }, string | undefined];
  rehearse: [null, string | undefined];
  health: [{ readonly isChecked: boolean }, HealthResult];
  /** `time` is the present, as far as the member should count ages. */
  waits: [{ readonly time: number }, Waits | undefined];
  read: [Read & { readonly seed: Uint8Array }, ReadResult];
  bootstrap: [null, { readonly entries: Uint8Array; readonly calls: readonly BootstrapCall[] } | undefined];
  /** Answered at the next transfer marker. It holds the state until it is asked for a chunk beyond the end. */
  donate: [null, Offer | string];
  chunk: [{ readonly offset: number }, { readonly bytes: Uint8Array; readonly checksum: number } | undefined];
  fork: [
    { readonly id: string; readonly seed: Uint8Array },
    {
      readonly position: number;
      readonly time: number;
      readonly wakeAt: number;
      readonly awaited: readonly number[];
    },
  ];
}

export type Topic = keyof Questions;
export type Question = { [Of in Topic]: { readonly topic: Of; readonly about: Questions[Of][0] } }[Topic];

export type ToMember =
  /** Comes first. */
  | { readonly kind: 'start'; readonly prelude: string; readonly pulse: SharedArrayBuffer }
  /** Comes before any checkpoint or entry that names it. */
  | { readonly kind: 'code'; readonly bundle: Bundle }
  /** Drops any state that it had. Without a checkpoint, it starts at the first entry. `digest` is checked if given. */
  | {
      readonly kind: 'load';
      readonly checkpoint: Uint8Array | undefined;
      readonly digest?: string;
      readonly skips: readonly Skip[];
    }
  /** For a backup that has loaded, and not resumed. */
  | { readonly kind: 'update'; readonly bytes: Uint8Array }
  /** Comes after `load`, and before the first `apply`. If `isWanted`, that reports the rest of the checkpoint's entry too. */
  | { readonly kind: 'resume'; readonly isWanted?: true }
  /** With an epoch above 0 it sends its output, starting with what it has kept back. With `updates` it makes those. */
  | { readonly kind: 'role'; readonly epoch: number; readonly updates: boolean }
  /** It sits out the next checkpoint, unless the service's own code takes part in those. */
  | { readonly kind: 'spare' }
  | {
      readonly kind: 'apply';
      readonly records: readonly LogRecord[];
      /** `quiet` if their output has been given out before; `wanted` if it is to be sent even then, and in any role. */
      readonly output: 'quiet' | 'usual' | 'wanted';
      /** The member fails if it differs from a digest recorded for a later position than this. */
      readonly checkAfter: number;
    }
  | ({ readonly kind: 'ask'; readonly id: number } & Question);

/** What came of some records. */
export interface Results extends Taken {
  readonly through: number;
  readonly digest: string;
  readonly wakeAt: number;
  /** Whether no operation is under way, and no call to another group is unanswered. */
  readonly isAtRest: boolean;
  /** The epoch under which it was sent; 0 if its output is kept back, or must not be given out. */
  readonly epoch: number;
}

/** The answer to one `apply`. */
export interface Applied extends Results {
  readonly kind: 'applied';
  /** How many recorded digests the member has reproduced, and the position of the last. */
  readonly checked: number;
  readonly checkedThrough: number;
}

export interface Captured {
  readonly kind: 'captured';
  readonly position: number;
  readonly digest: string;
  readonly bytes: Uint8Array;
}

export interface Update {
  readonly kind: 'update';
  /** The checkpoint or update that it leads on from. */
  readonly after: number;
  readonly position: number;
  readonly bytes: Uint8Array;
}

export type FromMember =
  | Applied
  | Captured
  | Update
  /** The answer to one `load`. */
  | { readonly kind: 'loaded' }
  /** Output that it had kept back. */
  | ({ readonly kind: 'resent' } & Results)
  | { readonly kind: 'ready'; readonly profile: Profile }
  | { readonly kind: 'not-captured'; readonly position: number; readonly problem: string }
  /** It has sat out the checkpoint at this position. */
  | { readonly kind: 'abstained'; readonly position: number }
  | { readonly kind: 'answer'; readonly id: number; readonly answer: unknown }
  /** A promise that nothing handles was rejected in the records that ended at `through`. */
  | { readonly kind: 'rejection'; readonly through: number; readonly text: string }
  /** Something is wrong with the service's getUpdate or setUpdate. */
  | { readonly kind: 'bad-update'; readonly text: string }
  /** The member can't go on, and ignores all that follows. If it has diverged, `position` says where. */
  | {
      readonly kind: 'failed';
      readonly code: LockstepErrorCode;
      readonly message: string;
      readonly position?: number;
    };

/** Where a member stands that an earlier leader of its group has left. */
export interface Standing {
  readonly position: number;
  readonly profile: Profile;
  /** Those that it was loaded with. */
  readonly skips: readonly Skip[];
  /** It has been given a checkpoint or an update, and has not resumed. */
  readonly isResting: boolean;
  readonly isUpdated: boolean;
}

export interface Worker {
  /** In a cluster: its node, the memory that all members there take, and what it holds already. */
  readonly node?: string;
  readonly standing?: Promise<Standing | undefined>;
  memoryBytes?(): number;
  /** False while its pulse may be out of date, because the network is slow. */
  isInSight?(): boolean;
  post(message: ToMember): void;
  /** Ends it at once, as a crash would. Nothing more is heard from it. */
  terminate(): void;
}

export interface WorkerListener {
  message(message: FromMember): void;
  /** It has ended by itself. */
  exit(cause: string, isOutOfMemory?: boolean): void;
}

export interface MemberName {
  readonly group: string;
  readonly id: string;
  /** It is a reader or a trial, and so no member of the view. */
  readonly isAside?: boolean;
}

/** Where members run. */
export interface Workers {
  /** Names the JavaScript engine that they run on. Another engine may give other results. */
  readonly engine: string;
  /** In a cluster: how many members there are nodes for. Those may come and go, so a start waits for no more than it needs. */
  readonly room?: number;
  spawn(listener: WorkerListener, member: MemberName): Worker;
  /** The memory that all of them take together, if that can be known. */
  memoryBytes?(): number;
}
