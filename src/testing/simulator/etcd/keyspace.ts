/** What etcd stores, and what a transaction does to it. No time passes here, and nothing fails by chance. */
import {
  type Change,
  EtcdError,
  type Operation,
  type Pair,
  type Span,
  type Transacted,
  type Transaction,
} from '../../../base/etcd.js';

/** etcd's defaults. */
const MAX_OPERATIONS = 128;
const MAX_REQUEST_BYTES = 1.5 * 1024 * 1024;

interface Stored extends Pair {
  readonly lease: number | undefined;
}

export function isWithin({ key: first, end }: Span, key: string): boolean {
  return end === undefined ? key === first : key >= first && (end === '\0' || key < end);
}

export function putsOf({ run, otherwise = [] }: Transaction): Extract<Operation, { kind: 'put' }>[] {
  return [...run, ...otherwise].filter((operation) => operation.kind === 'put');
}

/** etcd looks at both branches for these, whichever is taken. */
function flawOf(transaction: Transaction): string | undefined {
  const { when = [], run, otherwise = [] } = transaction;
  if (Math.max(when.length, run.length, otherwise.length) > MAX_OPERATIONS)
    return 'too many operations in txn request';
  if ([...when, ...run, ...otherwise].some(({ key }) => key === '')) return 'key is not provided';
  const clashes = (put: Operation, other: Operation): boolean =>
    put.kind === 'put' && other !== put && other.kind !== 'get' && isWithin(other, put.key);
  if ([run, otherwise].some((branch) => branch.some((put) => branch.some((other) => clashes(put, other)))))
    return 'duplicate key given in txn request';
  const bytes = putsOf(transaction).reduce((sum, { key, value }) => sum + key.length + value.length, 0);
  return bytes > MAX_REQUEST_BYTES ? 'request is too large' : undefined;
}

const refusal = (reason: string): EtcdError => new EtcdError('refused', `etcdserver: ${reason}.`);

export class Keyspace {
  revision = 1;
  /** The history begins here. */
  compacted = 0;
  readonly leases = new Set<number>();
  /** In the order of the keys. */
  readonly #pairs: Stored[] = [];
  #history: Change[] = [];

  /** `committed` hears of each revision, once it can be read. */
  constructor(private readonly committed: (changes: readonly Change[]) => void) {}

  find(span: Span): Pair[] {
    return this.#pairs.slice(...this.#boundsOf(span));
  }

  /** Undefined if that part of the history is gone. */
  changesFrom(revision: number): Change[] | undefined {
    return revision < this.compacted ? undefined : this.#history.filter((each) => each.revision >= revision);
  }

  /** Throws an `EtcdError` if it is refused. */
  transact(transaction: Transaction): Transacted {
    const flaw = flawOf(transaction);
    if (flaw !== undefined) throw refusal(flaw);
    const { when = [], run, otherwise = [] } = transaction;
    const held = when.every((condition) => {
      const pairs = this.find(condition);
      return pairs.length === 0
        ? condition.revision === 0
        : pairs.every(({ revision }) => revision === condition.revision);
    });
    const branch = held ? run : otherwise;
    if (branch.some((each) => each.kind === 'put' && each.lease && !this.leases.has(each.lease)))
      throw refusal('requested lease not found');
    const changes: Change[] = [];
    const found = branch.flatMap((operation) => this.#operate(operation, changes));
    const revision = this.revision + Number(changes.length > 0);
    this.#commit(changes);
    return { held, revision, found };
  }

  /** Its keys go in one revision. */
  revoke(lease: number): void {
    const changes: Change[] = [];
    this.leases.delete(lease);
    for (const { key } of this.#pairs.filter((pair) => pair.lease === lease))
      this.#operate({ kind: 'delete', key }, changes);
    this.#commit(changes);
  }

  compact(revision: number): void {
    if (revision > this.revision) throw refusal('mvcc: required revision is a future revision');
    this.#history = this.changesFrom(revision) ?? this.#history;
    this.compacted = Math.max(this.compacted, revision);
  }

  /** Gives what a `get` finds, as a list of one. */
  #operate(operation: Operation, changes: Change[]): Pair[][] {
    const revision = this.revision + 1;
    const [from, to] = this.#boundsOf(operation);
    switch (operation.kind) {
      case 'get': {
        const { limit = Infinity, keysOnly } = operation;
        const pairs = this.#pairs.slice(from, Math.min(to, from + limit));
        return [
          pairs.map(({ key, value, revision }) => ({
            key,
            value: new Uint8Array(keysOnly ? [] : value),
            revision,
          })),
        ];
      }
      case 'put': {
        const [{ key, lease }, value] = [operation, new Uint8Array(operation.value)];
        this.#pairs.splice(from, to - from, { key, value, revision, lease });
        changes.push({ key, value, revision });
        return [];
      }
      case 'delete':
        for (const { key } of this.#pairs.splice(from, to - from))
          changes.push({ key, value: undefined, revision });
        return [];
    }
  }

  #commit(changes: readonly Change[]): void {
    if (changes.length === 0) return;
    this.revision++;
    for (const change of changes) this.#history.push(change);
    this.committed(changes);
  }

  #boundsOf({ key, end = `${key}\0` }: Span): [from: number, to: number] {
    const from = this.#indexOf(key);
    return [from, end === '\0' ? this.#pairs.length : Math.max(from, this.#indexOf(end))];
  }

  /** Of the first key that is not before this one. */
  #indexOf(key: string): number {
    let [low, high] = [0, this.#pairs.length];
    while (low < high) {
      const middle = (low + high) >> 1;
      if ((this.#pairs[middle] as Stored).key < key) low = middle + 1;
      else high = middle;
    }
    return low;
  }
}
