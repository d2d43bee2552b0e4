/** What passes between a crew and one of its workers. Each order gets one report, and the sender stands still meanwhile. */
import type { Level } from '../../../base/environment.js';
import type { Program } from '../../bundle/bundle.js';
import type { CrewResult } from '../../inside/crew.js';
import type { EventKind } from '../../library/threads/contract.js';

/** Shared memory, outside any realm. Nothing else tells that two `SharedArrayBuffer`s are the same memory. */
export interface Memory {
  /** Differs from replica to replica, so it never reaches a service or a checkpoint. */
  readonly key: string;
  readonly buffer: SharedArrayBuffer;
}

export type Enclosure = Uint8Array | Memory | number;
export type Packet = readonly [text: string, ...enclosures: Enclosure[]];
export type Notice = readonly [kind: EventKind, id: number, ...packet: Packet];

export const placeOf = ({ key }: Memory, offset: number): string => `${key}+${offset}`;

/** A `notify` that a worker has answered by itself, and that the crew has yet to carry out. */
export type Notified = readonly [place: string, count: number];

export function isMemory(value: unknown): value is Memory {
  return typeof value === 'object' && value !== null && 'key' in value;
}

/** A mistake of the service's, which it gets as an error. */
export class Refused extends Error {
  constructor(
    message: string,
    readonly type: Extract<CrewResult, { refusal: unknown }>['refusal'] = 'Error',
  ) {
    super(message);
  }
}

export interface WorkerTimer {
  readonly id: number;
  readonly dueAt: number;
  readonly periodMs: number | undefined;
  readonly isData: boolean;
  readonly label: string;
}

/** A worker's part of a checkpoint. */
export interface SavedWorker {
  readonly state: Uint8Array;
  readonly timers: readonly WorkerTimer[];
  readonly ids: number;
  readonly randomOffset: number;
}

export type WorkerCapture =
  /** The memory of each `SharedArrayBuffer` in the state, in order. */
  { readonly saved: SavedWorker; readonly memories: readonly Memory[] } | { readonly refused: string };

/** What a worker knows of the others, while it runs. */
export interface Turn {
  /** What `Date.now()` gives. */
  readonly now: number;
  /** What its timers go by. */
  readonly clock: number;
  /** The place of each wait, unless there are too many to list. */
  readonly waits: readonly string[] | undefined;
}

export interface Birth {
  readonly thread: number;
  readonly port: number;
  readonly packet: Packet;
  readonly seed: Uint8Array;
  readonly origin: number;
}

export type Order =
  /** Without `program`, it runs that of the worker before. */
  | { readonly kind: 'start'; readonly turn: Turn; readonly birth: Birth; readonly program?: Program }
  /** Without a notice, its first timer is due. */
  | { readonly kind: 'event'; readonly turn: Turn; readonly notice?: Notice }
  | { readonly kind: 'resume'; readonly turn: Turn; readonly result: CrewResult }
  | ({ readonly kind: 'ask' } & {
      [Topic in keyof Asks]: { topic: Topic; about: Asks[Topic][0] };
    }[keyof Asks]);

/** For each topic, what a worker is asked and what it answers. None of them gives it a turn. */
export interface Asks {
  /** Where in its code a worker stands that is not idle. */
  where: [null, string];
  /** Gives the memory that its bootstrap holds. */
  seal: [null, readonly Memory[]];
  capture: [{ readonly isTrial: boolean }, WorkerCapture];
  restore: [{ readonly saved: SavedWorker; readonly memories: readonly Memory[] }, null];
  drop: [null, null];
}

/** A worker in its event loop. */
export interface Rest {
  readonly listening: readonly number[];
  readonly dueAt: number;
  /** Whether it has a timer that a checkpoint can't hold. */
  readonly isBusy: boolean;
  /** Whether its module has run to its end. */
  readonly isLoaded: boolean;
}

export type Report = News & { readonly notified?: readonly Notified[] };

type News =
  | { readonly kind: 'call'; readonly name: string; readonly args: readonly unknown[] }
  | { readonly kind: 'print'; readonly level: Level; readonly text: string }
  /** It has used up its slice, or with `sleeps` waits for the clock to move. */
  | { readonly kind: 'yield'; readonly sleeps: boolean }
  | { readonly kind: 'rest'; readonly rest: Rest }
  | { readonly kind: 'finished'; readonly code: number }
  | { readonly kind: 'answer'; readonly answer: unknown }
  /** Lockstep's own code has failed there. */
  | { readonly kind: 'broken'; readonly text: string };
