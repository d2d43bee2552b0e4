/** What passes between a group and one of its members. Each direction keeps its order. */
import type { LockstepErrorCode } from '../base/errors.js';
import type { LogRecord } from '../logging/storage.js';
import type { Program } from '../realm/bundle/bundle.js';
import type { MethodNames } from './methods.js';
import type { Taken } from './outputs.js';

export type ToMember =
  /** Comes first. Without a checkpoint, the member starts at the first entry. */
  | { readonly kind: 'load'; readonly program: Program; readonly checkpoint: Uint8Array | undefined }
  | {
      readonly kind: 'apply';
      readonly records: readonly LogRecord[];
      /** Their output has been given out before. */
      readonly isQuiet: boolean;
      /** The member fails if it differs from a digest recorded for a later position than this. */
      readonly checkAfter: number;
    }
  | { readonly kind: 'verify'; readonly position: number; readonly checkpoint: Uint8Array }
  | { readonly kind: 'rehearse' };

/** The answer to one `apply`. */
export interface Applied extends Taken {
  readonly kind: 'applied';
  readonly through: number;
  readonly digest: string;
  readonly wakeAt: number;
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

export type FromMember =
  | Applied
  | Captured
  | { readonly kind: 'ready'; readonly methods: MethodNames }
  | { readonly kind: 'not-captured'; readonly position: number; readonly problem: string }
  | { readonly kind: 'verified'; readonly position: number; readonly problem: string | undefined }
  | { readonly kind: 'rehearsed'; readonly problem: string | undefined }
  /** A promise that nothing handles was rejected in the records that ended at `through`. */
  | { readonly kind: 'rejection'; readonly through: number; readonly text: string }
  /** The member can't go on, and ignores all that follows. */
  | { readonly kind: 'failed'; readonly code: LockstepErrorCode; readonly message: string };

export interface Worker {
  post(message: ToMember): void;
  /** Ends it at once, as a crash would. Nothing more is heard from it. */
  terminate(): void;
}

export interface WorkerListener {
  message(message: FromMember): void;
  /** It has ended by itself. */
  exit(cause: string): void;
}

/** Where members run. */
export interface Workers {
  /** Names the JavaScript engine that they run on. Another engine may give other results. */
  readonly engine: string;
  spawn(listener: WorkerListener, member: { readonly group: string; readonly id: string }): Worker;
}
