import type { Layer, Properties, StyleName } from './properties.js';

export interface MemberStatus {
  readonly id: string;
  /** `live` once it has caught up with the log, or as a passive backup with what it is meant to load. */
  readonly state: 'recovering' | 'live';
  /** The last position that it has applied. */
  readonly applied: number;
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
}

export interface NodeStatus {
  readonly groups: Readonly<Record<string, GroupStatus>>;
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
