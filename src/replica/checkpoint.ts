/** What a checkpoint holds. docs/formats.md describes the bytes. Equal replicas give equal bytes. */
import { constants } from 'node:buffer';
import { hash } from 'node:crypto';
import { Packr } from 'msgpackr';
import type { Configuration } from '../base/properties.js';
import { type Genesis, tooNew } from '../logging/entries.js';
import type { SchedulerSnapshot } from '../scheduler/snapshot.js';
import type { BacklogSnapshot } from './backlog.js';
import type { Pieces } from './filter/record.js';
import type { OutboxSnapshot } from './outbox.js';

const CHECKPOINT_FORMAT = 1;
/** For `runtime`, and for `filter`: a restore reads each as one string. */
export const MAX_TEXT_BYTES = constants.MAX_STRING_LENGTH;

export interface CheckpointHeader {
  readonly position: number;
  readonly genesis: Genesis;
  /** The engine that wrote the entry at `position`. */
  readonly engine: string;
  readonly time: number;
  /** The code that the state belongs to. */
  readonly code: string;
  readonly configuration: Configuration;
  /** If the callees keep the bootstrap's replies: the group that each of its calls went to. */
  readonly callees?: readonly (readonly [call: number, group: string])[];
  /** In a stored checkpoint that leaves those replies out: the id under which each callee keeps them. */
  readonly retained?: readonly (readonly [group: string, id: string])[];
}

export interface RuntimeSnapshot {
  readonly ids: number;
  readonly randomOffset: number;
  readonly checksum: number;
  /** How many steps its entry has had so far. */
  readonly steps: number;
  readonly scheduler: SchedulerSnapshot;
  readonly outbox: OutboxSnapshot;
  /** The positions of the calls that wait on each parked reply. */
  readonly parked: readonly (readonly [number, number[]])[];
  /** Absent until the service has published an event. */
  readonly backlog?: BacklogSnapshot;
}

/** The large parts stay as bytes until they are needed. */
export interface Checkpoint {
  readonly header: CheckpointHeader;
  /** The entries that the bootstrap consumed, as a batch. */
  readonly bootstrap: Uint8Array;
  /** A `RuntimeSnapshot`, as JSON. */
  readonly runtime: Uint8Array;
  /** A `FilterSnapshot`, as JSON. */
  readonly filter: Uint8Array;
  readonly keyHistory: Uint8Array;
  /** The service's own state. */
  readonly state: Uint8Array;
}

/** A checkpoint that is about to be encoded. */
export type Draft = Omit<Checkpoint, 'filter' | 'keyHistory'> &
  Record<'filter' | 'keyHistory', Uint8Array | Pieces>;

type Stored = [format: number, Uint8Array, Uint8Array, Uint8Array, Uint8Array, Uint8Array, Uint8Array];

const packr = new Packr({ useRecords: false });

export function toJsonBytes(value: unknown): Uint8Array {
  return Buffer.from(JSON.stringify(value));
}

export function fromJsonBytes(bytes: Uint8Array): unknown {
  return JSON.parse(Buffer.from(bytes.buffer, bytes.byteOffset, bytes.byteLength).toString());
}

/** What MessagePack puts before so many bytes. */
function binaryHeader(length: number): Uint8Array {
  if (length < 2 ** 8) return Uint8Array.of(0xc4, length);
  if (length < 2 ** 16) return Uint8Array.of(0xc5, length >> 8, length);
  if (length < 2 ** 32) return Uint8Array.of(0xc6, length >>> 24, length >> 16, length >> 8, length);
  throw new RangeError('a part is over 4 GiB');
}

const piecesOf = (part: Uint8Array | Pieces): Pieces => (ArrayBuffer.isView(part) ? [part] : part);
const lengthOf = (pieces: Pieces): number => pieces.reduce((sum, piece) => sum + Buffer.byteLength(piece), 0);

/** Each piece is copied once, since fresh memory is the dearest part of this. The bytes have a buffer of their own. */
export function encodeCheckpoint({
  header,
  bootstrap,
  runtime,
  filter,
  keyHistory,
  state,
}: Draft): Uint8Array {
  const parts = [toJsonBytes(header), bootstrap, runtime, filter, keyHistory, state].map(piecesOf);
  if ([runtime, filter].some((part) => lengthOf(piecesOf(part)) > MAX_TEXT_BYTES))
    throw new RangeError(`they take more than ${MAX_TEXT_BYTES} bytes`);
  const pieces = [
    Uint8Array.of(0x90 + 1 + parts.length, CHECKPOINT_FORMAT),
    ...parts.flatMap((part) => [binaryHeader(lengthOf(part)), ...part]),
  ];
  const bytes = Buffer.allocUnsafeSlow(lengthOf(pieces));
  let end = 0;
  for (const piece of pieces) {
    if (typeof piece === 'string') end += bytes.write(piece, end);
    else bytes.set(piece, (end += piece.length) - piece.length);
  }
  return bytes;
}

export function decodeCheckpoint(bytes: Uint8Array): Checkpoint {
  const [format, header, bootstrap, runtime, filter, keyHistory, state] = packr.unpack(bytes) as Stored;
  if (format !== CHECKPOINT_FORMAT) throw tooNew(`The checkpoint has format ${format}`);
  return { header: fromJsonBytes(header) as CheckpointHeader, bootstrap, runtime, filter, keyHistory, state };
}

export function digestOf(checkpoint: Uint8Array): string {
  return hash('sha256', checkpoint, 'hex').slice(0, 32);
}
