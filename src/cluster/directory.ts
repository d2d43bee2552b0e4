/** This node's copy of the domain's records, which a watch keeps close behind etcd. */
import type { Cancel, Clock } from '../base/environment.js';
import { type Change, type Etcd, type EtcdError, get, insistOn, under } from '../base/etcd.js';
import { sharing } from '../base/waiting.js';
import { fieldsIn } from '../logging/etcd/keys.js';
import type { ClusterRecord, GroupRecord, Layout, LeadRecord, NodeRecord, Stored } from './records.js';

const REWATCH_MS = 50;

export interface DirectoryOptions {
  readonly etcd: Etcd;
  readonly clock: Clock;
  readonly layout: Layout;
  /** Whether to go on trying, while etcd gives no answer. */
  readonly goesOn: (error?: EtcdError) => boolean;
}

export interface DirectoryEvents {
  changed(): void;
  /** It can't follow etcd for now. */
  failed(error: unknown): void;
}

export class Directory {
  cluster: Stored<ClusterRecord> | undefined;
  /** Each by its name. */
  readonly nodes = new Map<string, Stored<NodeRecord>>();
  readonly groups = new Map<string, Stored<GroupRecord>>();
  readonly leads = new Map<string, Stored<LeadRecord>>();
  #revision = 0;
  readonly #reading = sharing(() => this.#read());
  #cancel: Cancel | undefined;
  #isStopped = false;

  constructor(
    private readonly options: DirectoryOptions,
    private readonly events: DirectoryEvents = { changed: () => undefined, failed: () => undefined },
  ) {}

  /** The copy holds all changes up to this. */
  get revision(): number {
    return this.#revision;
  }

  nodeOf(run: string): Stored<NodeRecord> | undefined {
    for (const node of this.nodes.values()) if (node.run === run) return node;
    return undefined;
  }

  /** Resolves once the copy holds all that was so at the call. Calls that wait together share a request. */
  refresh(): Promise<void> {
    return this.#reading();
  }

  /** After a first `refresh`. A watch that ends may have missed changes, so all is read again. */
  follow(): void {
    const { etcd, layout } = this.options;
    if (this.#isStopped) return;
    const changed = (changes: readonly Change[]): void => {
      const news = changes.filter(({ revision }) => revision > this.#revision);
      if (news.length === 0) return;
      try {
        this.#apply(news, (news.at(-1) as Change).revision, false);
      } catch (error) {
        this.#cancel?.();
        this.#followAgain();
        return this.events.failed(error);
      }
      this.events.changed();
    };
    this.#cancel = etcd.watch(under(layout.state), this.#revision + 1, changed, () => this.#followAgain());
  }

  stop(): void {
    this.#isStopped = true;
    this.#cancel?.();
  }

  #followAgain(delayMs = REWATCH_MS): void {
    if (this.#isStopped) return;
    this.#cancel = this.options.clock.after(delayMs, () => {
      this.refresh().then(
        () => this.follow(),
        (error: unknown) => {
          this.#followAgain(10 * REWATCH_MS);
          this.events.failed(error);
        },
      );
    });
  }

  async #read(): Promise<void> {
    const { layout } = this.options;
    const { revision, found } = await insistOn(this.options, { run: [get(under(layout.state))] });
    if (revision <= this.#revision) return;
    this.#apply(found[0] ?? [], revision, true);
    if (!this.#isStopped) this.events.changed();
  }

  /** It changes nothing if a value can't be read. */
  #apply(changes: readonly Change[], through: number, isWhole: boolean): void {
    const { layout } = this.options;
    const tables: [string, Map<string, object>][] = [
      [layout.nodes, this.nodes],
      [layout.groups, this.groups],
      [layout.leads, this.leads],
    ];
    const records = changes.map(({ key, value, revision }) => ({
      key,
      record: value && { ...fieldsIn({ key, value }), revision },
    }));
    if (isWhole) this.cluster = undefined;
    if (isWhole) for (const [, table] of tables) table.clear();
    for (const { key, record } of records) {
      const [prefix = '', table] = tables.find(([each]) => key.startsWith(each)) ?? [];
      if (key === layout.cluster) this.cluster = record as Stored<ClusterRecord> | undefined;
      else if (record) table?.set(key.slice(prefix.length), record);
      else table?.delete(key.slice(prefix.length));
    }
    this.#revision = through;
  }
}
