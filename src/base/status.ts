export interface MemberStatus {
  readonly id: string;
  /** `live` once it has caught up with the log. */
  readonly state: 'recovering' | 'live';
  /** The last position that it has applied. */
  readonly applied: number;
}

export interface GroupStatus {
  readonly style: string;
  readonly state: 'starting' | 'serving' | 'stopping' | 'stopped' | 'failed';
  /** Why the group takes no calls, or can't write its log. */
  readonly problem: string | null;
  /** The last position in the log. */
  readonly position: number;
  /** The position of the newest checkpoint. */
  readonly checkpoint: number | null;
  /** Why the latest attempt at a checkpoint came to nothing, with the operation or the path at fault. */
  readonly checkpointProblem: string | null;
  /** The methods that can be called from outside. */
  readonly methods: readonly string[];
  readonly primary: string | null;
  readonly members: readonly MemberStatus[];
}

export interface NodeStatus {
  readonly groups: Readonly<Record<string, GroupStatus>>;
}
