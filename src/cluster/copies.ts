/**
 * A group's checkpoints lie on its hosts, and etcd holds only their digests. The log is trimmed behind one only once
 * most of those hosts have just said that they hold it, and the oldest, on which the log rests, is never removed.
 */
import { LockstepError, messageOf } from '../base/errors.js';
import { within } from '../base/waiting.js';
import { ETCD_FORMAT, fieldsIn } from '../logging/etcd/keys.js';
import type { Checkpoints, GroupStore } from '../logging/storage.js';
import { digestOf, toJsonBytes } from '../replica/checkpoint.js';
import type { Parts } from './parts.js';
import type { NodeRecord } from './records.js';
import type { Copy } from './shelf.js';

const TIMEOUT_MS = 120_000;
/** So many nodes hold copies, if there are that many, however few the members. */
export const MIN_KEEPERS = 3;
const OPEN_BRACE = 0x7b;

export interface Keepers {
  /** Those that have members. */
  readonly hosts: readonly NodeRecord[];
  /** With those that only hold copies. */
  readonly all: readonly NodeRecord[];
  /** How many members the group should have. */
  readonly replicas: number;
}

type Near = Pick<Parts, 'peers' | 'clock' | 'directory'>;

const majorityOf = (count: number): number => (count >> 1) + 1;

/** Undefined if it is a whole checkpoint, as an import leaves it. */
function copyIn(stored: Uint8Array, group: string, position: number): Copy | undefined {
  if (stored[0] !== OPEN_BRACE) return undefined;
  const { digest } = fieldsIn({ key: `of checkpoint ${position}`, value: stored }) as { digest: string };
  return { group, position, digest };
}

/** The checkpoint that etcd has, or names: from this node's own disk if it can. */
export async function fetchCheckpoint(
  { peers, clock }: Near,
  group: { readonly id: string; readonly name: string },
  position: number,
  stored: Uint8Array,
): Promise<Uint8Array> {
  const copy = copyIn(stored, group.id, position);
  if (copy === undefined) return stored;
  for (const run of [peers.run, ...peers.runs]) {
    const bytes = await within(clock, TIMEOUT_MS, peers.request(run, 'fetch', copy));
    if (typeof bytes === 'object' && digestOf(bytes) === copy.digest) return bytes;
  }
  throw new LockstepError(
    'data-missing',
    `No node that is up holds the checkpoint of ${group.name} at position ${position}.`,
  );
}

export class Copies {
  /** The store, with its checkpoints on the hosts. */
  readonly store: GroupStore;
  /** Null for one that etcd holds whole. */
  readonly #known = new Map<number, Copy | null>();
  /** What is on its way to each run. */
  readonly #sending = new Map<
    string,
    { readonly digest: string; readonly sent: Promise<true | string | undefined> }
  >();
  readonly #index: Checkpoints;

  constructor(
    private readonly parts: Near,
    private readonly inner: GroupStore,
    private readonly group: { readonly id: string; readonly name: string },
    private readonly keepers: () => Keepers,
  ) {
    const { log, checkpoints } = inner;
    this.#index = checkpoints;
    this.store = {
      ...inner,
      log: Object.assign(Object.create(log) as typeof log, { trim: (before: number) => this.#trim(before) }),
      checkpoints: {
        get positions() {
          return checkpoints.positions;
        },
        write: (position, bytes) => this.#write(position, bytes),
        read: async (position) => fetchCheckpoint(parts, group, position, await checkpoints.read(position)),
        remove: async (position) => {
          if (position !== checkpoints.positions.at(-1)) await this.#remove([position]);
        },
      },
    };
  }

  /** Gives every keeper each checkpoint that it lacks. Resolves to the runs that still have none to start from, and why. */
  async mend(): Promise<{ lacking: string[]; problems: string[]; isLost: boolean }> {
    const { all } = this.keepers();
    const lacking = new Set(this.inner.log.first > 1 ? all.map(({ run }) => run) : []);
    const problems: string[] = [];
    for (const position of this.#index.positions) {
      const answers = await this.#copyAt(position).then(
        (copy) => (copy ? Promise.all(this.#spread(copy, all)) : all.map(() => true as const)),
        (error: unknown) => [messageOf(error)],
      );
      for (const [index, { run }] of all.entries()) if (answers[index] === true) lacking.delete(run);
      const failures = answers.filter((answer) => answer !== true);
      if (failures.length > 0 && this.#index.positions.includes(position))
        problems.push(`Not every host has the checkpoint at position ${position}. ${failures.join(' ')}`);
    }
    return { lacking: [...lacking], problems, isLost: lacking.size === all.length };
  }

  async #copyAt(position: number): Promise<Copy | null> {
    if (!this.#known.has(position))
      this.#known.set(position, copyIn(await this.#index.read(position), this.group.id, position) ?? null);
    return this.#known.get(position) ?? null;
  }

  /** For each node: true once it holds the copy, or why it does not. */
  #spread(copy: Copy, nodes: readonly NodeRecord[], given?: Uint8Array): Promise<true | string>[] {
    const { peers, clock } = this.parts;
    let reading: Promise<Uint8Array> | undefined;
    const give = async (run: string): Promise<true | string | undefined> => {
      if (given === undefined && (await peers.request(run, 'holds', copy))) return true;
      const bytes = given ?? (await (reading ??= this.store.checkpoints.read(copy.position)));
      return this.#send(run, copy, bytes);
    };
    return nodes.map(async ({ run, name }) => {
      const answer = await within(clock, TIMEOUT_MS, give(run)).catch(messageOf);
      return answer === true || `${name}: ${answer ?? 'It did not answer.'}`;
    });
  }

  /** One at a time to each node, or a slow link would have ever more waiting for it. */
  #send(run: string, copy: Copy, bytes: Uint8Array): Promise<true | string | undefined> {
    const earlier = this.#sending.get(run);
    if (earlier)
      return earlier.digest === copy.digest
        ? earlier.sent
        : Promise.resolve('It is still being sent another.');
    const sent = this.parts.peers
      .request(run, 'keep', { copy, bytes })
      .finally(() => this.#sending.delete(run));
    this.#sending.set(run, { digest: copy.digest, sent });
    return sent;
  }

  /** Resolves as soon as enough hold it, or all have answered. */
  #secure(copy: Copy, given?: Uint8Array): Promise<{ holders: number; problem: string | undefined }> {
    const { hosts, all, replicas } = this.keepers();
    const needed = majorityOf(Math.max(replicas, hosts.length));
    // Nodes that this one can't hear count too.
    const copies = majorityOf(Math.max(all.length, Math.min(MIN_KEEPERS, this.parts.directory.nodes.size)));
    const [holders, problems] = [[] as NodeRecord[], [] as string[]];
    return new Promise((resolve) => {
      const count = (): void => {
        const ofHosts = holders.filter(({ run }) => hosts.some((host) => host.run === run)).length;
        if (ofHosts >= needed && holders.length >= copies)
          return resolve({ holders: holders.length, problem: undefined });
        if (holders.length + problems.length < all.length) return;
        const lack = `Too few hosts hold the checkpoint at position ${copy.position}: ${holders.length} of the ${Math.max(needed, copies)} that a trim needs.`;
        const advice = problems.length > 0 ? problems.join(' ') : 'Add nodes, or lower replicas.';
        resolve({ holders: holders.length, problem: `${lack} ${advice}` });
      };
      count();
      this.#spread(copy, all, given).forEach((giving, index) => {
        void giving.then((answer) => {
          if (answer === true) holders.push(all[index] as NodeRecord);
          else problems.push(answer);
          count();
        });
      });
    });
  }

  /** One holder will do, since the log is kept from an earlier checkpoint that most hold. */
  async #write(position: number, bytes: Uint8Array): Promise<void> {
    const copy = { group: this.group.id, position, digest: digestOf(bytes) };
    const { holders, problem = '' } = await this.#secure(copy, bytes);
    if (holders === 0) throw new LockstepError('storage-failed', problem);
    await this.#index.write(position, toJsonBytes({ format: ETCD_FORMAT, digest: copy.digest }));
    this.#known.set(position, copy);
  }

  async #trim(before: number): Promise<void> {
    const { positions } = this.#index;
    const base = positions.find((position) => position < before);
    if (base === undefined) return;
    const copy = await this.#copyAt(base);
    const { problem } = copy ? await this.#secure(copy) : {};
    if (problem !== undefined) throw new LockstepError('storage-failed', problem);
    // In this order, so that the oldest is always one that the log reaches back to.
    await this.#remove(positions.filter((position) => position < base));
    await this.inner.log.trim(base + 1);
  }

  async #remove(positions: readonly number[]): Promise<void> {
    for (const position of positions) {
      await this.#index.remove(position);
      this.#known.delete(position);
    }
    this.parts.peers.tellAll({ kind: 'keep-only', group: this.group.id, positions: this.#index.positions });
  }
}
