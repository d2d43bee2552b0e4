/** Reads what a group has in etcd. It needs no epoch, since nothing that is stored changes. */
import { LockstepError } from '../../base/errors.js';
import { get, type Operation, type Pair, type Transacted } from '../../base/etcd.js';
import { trimmedAway } from '../contract.js';
import type { LogRecord } from '../storage.js';
import { damagedKey, headIn, type Keys, sortable } from './keys.js';
import { INLINE_BYTES, type Parcel, partKeysOf, unwrap } from './parcels.js';

const FIRST_PAGE = 32;
/** With `INLINE_BYTES`, this bounds an answer. */
const MAX_PAGE = 512;
const PAGE_BYTES = 16 * INLINE_BYTES;

export type Fetch = (gets: readonly Operation[]) => Promise<Transacted>;

export class Reader {
  constructor(
    private readonly keys: Keys,
    private readonly location: string,
    private readonly fetch: Fetch,
  ) {}

  /** `name` is its key within the group's data. */
  async blob(name: string, what: string): Promise<Uint8Array> {
    const [pair] = await this.#find(get({ key: this.keys.data + name }));
    const parcel = pair && (await this.#parcel(pair));
    if (parcel) return parcel.payload;
    throw new LockstepError('data-missing', `There is no ${what} in ${this.location}.`);
  }

  /** A record's key is its last position, so the one that holds a position is the first from there. */
  async *records(from: number, last: number): AsyncIterable<LogRecord> {
    const keyAt = (position: number): string => `${this.keys.data}log/${sortable(position)}`;
    let [limit, reach] = [FIRST_PAGE, Infinity];
    for (let position = from; position <= last;) {
      // etcd counts all keys up to the end, whatever the limit.
      const end = Math.min(last + 1, position + reach);
      const pairs = await this.#find({ kind: 'get', key: keyAt(position), end: keyAt(end), limit });
      if (pairs.length === 0 && end > last) throw await this.#lacks(position);
      const start = position;
      let bytes = 1;
      for (const pair of pairs) {
        const parcel = await this.#parcel(pair);
        const next = Number(pair.key.slice(-sortable(0).length)) + 1;
        if (parcel === undefined || next - parcel.count > position) throw await this.#lacks(position);
        yield { first: next - parcel.count, count: parcel.count, payload: parcel.payload };
        position = next;
        bytes += pair.value.length;
      }
      limit = Math.min(Math.max(Math.floor((PAGE_BYTES * pairs.length) / bytes), 16), MAX_PAGE);
      reach = pairs.length === 0 ? Infinity : Math.ceil((2 * limit * (position - start)) / pairs.length);
    }
  }

  async #find(operation: Operation): Promise<readonly Pair[]> {
    return (await this.fetch([operation])).found[0] ?? [];
  }

  /** Undefined if a part is gone. */
  async #parcel(pair: Pair): Promise<Parcel | undefined> {
    const parts: Uint8Array[] = [];
    for (const key of partKeysOf(this.keys, pair)) {
      const [part] = await this.#find(get({ key }));
      if (part === undefined) return undefined;
      parts.push(part.value);
    }
    return unwrap(pair, parts);
  }

  async #lacks(position: number): Promise<LockstepError> {
    const [pair] = await this.#find(get({ key: this.keys.head }));
    if (pair === undefined) return new LockstepError('data-missing', `${this.location} has been deleted.`);
    const { first } = headIn(pair);
    return position < first
      ? trimmedAway(this.location, position, first)
      : damagedKey(`${this.keys.data}log/`, `the record that holds position ${position} is missing`);
  }
}
