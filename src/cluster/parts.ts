import type { Clock, Entropy, Reporter } from '../base/environment.js';
import type { Etcd } from '../base/etcd.js';
import type { Performer } from '../base/performer.js';
import type { Tracer } from '../base/tracing.js';
import type { Post } from '../group/courier.js';
import type { Bundle } from '../realm/bundle/bundle.js';
import type { Catalog } from './catalog.js';
import type { Compactor } from './compactor.js';
import type { Directory } from './directory.js';
import type { Peers } from './peers.js';
import type { Seats } from './placement.js';
import type { Layout, NodeRecord } from './records.js';

/** What the groups that a node leads have of that node. */
export interface Parts {
  readonly etcd: Etcd;
  /** The cluster's, not the host's. */
  readonly clock: Clock;
  readonly entropy: Entropy;
  readonly effects: Performer;
  readonly report: Reporter;
  readonly tracer?: Tracer | undefined;
  readonly engine: string;
  readonly prelude: string;
  readonly maxLogBytes: number;
  /** What this node built at its start, by the name of the group. */
  readonly bundles: ReadonlyMap<string, Bundle>;
  readonly layout: Layout;
  readonly directory: Directory;
  readonly catalog: Catalog;
  readonly peers: Peers;
  readonly seats: Seats;
  readonly compactor: Compactor;
  /** Carries a call to another group. */
  readonly post: Post;
}

/** Those that may be given a member, or a group to lead. This node may be one. */
export function ableNodes({ directory, peers }: Pick<Parts, 'directory' | 'peers'>): NodeRecord[] {
  return [...directory.nodes.values()].filter(({ run }) => peers.conditionOf(run) === 'able');
}
