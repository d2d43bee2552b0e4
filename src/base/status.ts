import type { Layer, Properties, StyleName } from './properties.js';

export type MemberRole =
  'active' | 'voter' | 'primary' | 'follower' | 'warm-backup' | 'cold-backup' | 'fork' | 'reader';

export interface MemberStatus {
  readonly id: string;
  /** What it does now. A successor is `primary` while it catches up, before its group names it. */
  readonly role: MemberRole;
  /** `live` once it has caught up with the log, or as a passive backup with what it is meant to load. */
  readonly state: 'recovering' | 'live';
  /** The last position that it has applied. */
  readonly applied: number;
  /** In a cluster: the node that it runs on. */
  readonly node?: string | undefined;
}

export interface GroupStatus {
  readonly style: StyleName;
  readonly state: 'starting' | 'serving' | 'stopping' | 'stopped' | 'failed';
  /** Why the group takes no calls, or can't write its log. */
  readonly problem: string | null;
  /** The last position in the log. */
  readonly position: number;
  /** The position of the newest checkpoint. */
  readonly checkpoint: number | null;
  /** Why the latest attempt at a checkpoint came to nothing, with the operation or the path at fault. */
  readonly checkpointProblem: string | null;
  /** The id of the code that it runs. */
  readonly code: string | null;
  /** The methods that can be called from outside. */
  readonly methods: readonly string[];
  /** Whether it has a `fetch`, and so is served under /app/GROUP/. */
  readonly app: boolean;
  /** Changes whenever the style, the members or the primary do, and never comes back. */
  readonly view: string;
  readonly primary: string | null;
  readonly members: readonly MemberStatus[];
  /** In a cluster: the node that orders its calls, and the epoch under which that writes the log. */
  readonly leader?: string | null;
  readonly epoch?: number | undefined;
  /** In a cluster: the first position that etcd still holds. */
  readonly oldest?: number | undefined;
}

export interface ClusterStatus {
  readonly domain: string;
  /** The one that answers. */
  readonly node: string;
  /** Why it is not in the cluster now. */
  readonly problem: string | null;
  /** How far its own clock is ahead of the cluster's; 0 while it is near enough to be used. */
  readonly clockErrorMs: number;
  readonly nodes: readonly {
    readonly name: string;
    readonly zone: string | null;
    /** As the one that answers hears it. */
    readonly state: 'joining' | 'serving' | 'cut-off' | 'leaving' | 'unreachable';
    /** Whether a third node carries what passes between the two. */
    readonly isRelayed: boolean;
  }[];
}

export interface NodeStatus {
  readonly groups: Readonly<Record<string, GroupStatus>>;
  readonly cluster?: ClusterStatus;
}

/** A group's properties as they are in force, and the layers that they come from. */
export interface GroupProperties {
  readonly inForce: Properties;
  readonly service: Layer;
  readonly creation: Layer;
  readonly live: Layer;
}

export interface Upgraded {
  /** The id of the code that the group runs now. */
  readonly code: string;
  /** Where that code took over; null if it was running already. */
  readonly position: number | null;
}
