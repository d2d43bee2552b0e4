/** A frame's items are messages, end to end. Each is its kind, and then a fixed number of fields. */
import type { Call } from '../backend.js';
import { decodeMetadata, encodeMetadata } from '../metadata.js';
import { type Item, MAX_FRAME_ITEMS } from './frames.js';

export const Kind = { Call: 0, Reply: 1, Cancel: 2, Ping: 3, Pong: 4, Bye: 5 } as const;
/** Items in a message, by its kind. */
export const SIZES: readonly number[] = [12, 3, 2, 1, 1, 2];

/** A frame takes no more messages once it has this many characters, so that the peer can start on it early. */
const BATCH_LENGTH = 64 * 1024;
const MAX_MESSAGE_ITEMS = Math.max(...SIZES);

/** About the characters of all its fields. */
export function lengthOf({ group, method, args, identity, metadata }: Call): number {
  let length = 128 + group.length + method.length + args.length;
  if (identity.kind === 'key') length += identity.key.length;
  if (metadata)
    for (const [name, value] of Object.entries(metadata)) length += 2 + name.length + value.length;
  return length;
}

/** The messages of one frame. */
export class Batch {
  readonly items: Item[] = [];
  #length = 0;

  /** Whether a message of so many characters belongs in this frame. The first always does. */
  takes(length: number): boolean {
    if (this.items.length + MAX_MESSAGE_ITEMS > MAX_FRAME_ITEMS) return false;
    if (this.#length > 0 && this.#length + length > BATCH_LENGTH) return false;
    this.#length += length;
    return true;
  }

  addCall(id: number, { group, method, args, identity, wishes, metadata, dataId }: Call): void {
    const { items } = this;
    items.push(Kind.Call, id, group, method, args);
    if (identity.kind === 'session') items.push(identity.session, identity.sequence, identity.floor);
    else items.push(identity.kind === 'key' ? identity.key : null, null, null);
    items.push(
      wishes?.replies ?? null,
      wishes?.stale ? true : null,
      metadata ? encodeMetadata(metadata) : null,
      dataId ?? null,
    );
  }
}

/** The call whose message begins here, for the node to check. Throws a `CallError` for broken metadata. */
export function callAt(items: readonly Item[], at: number): Call {
  const name = items[at + 5];
  const sequence = items[at + 6];
  const replies = items[at + 8];
  const stale = items[at + 9];
  const metadata = items[at + 10];
  return {
    group: items[at + 2],
    method: items[at + 3],
    args: items[at + 4],
    identity:
      sequence !== null
        ? { kind: 'session', session: name, sequence, floor: items[at + 7] }
        : name === null
          ? { kind: 'none' }
          : { kind: 'key', key: name },
    wishes: replies === null && stale === null ? undefined : { replies, stale },
    metadata: typeof metadata === 'string' ? decodeMetadata(metadata) : metadata,
    dataId: items[at + 11],
  } as Call;
}
