import type { StyleName } from '../../base/properties.js';

/** What a member does. */
export type Role =
  /** It executes the log, and sends its output. */
  | 'speaker'
  /** It executes the log, and keeps its output back until it is made a speaker. */
  | 'follower'
  /** It loads each checkpoint and update, and executes nothing. */
  | 'warm'
  /** It holds nothing. */
  | 'cold';

/** How a group's members share the work, and whose output leaves the group. */
export interface Style {
  readonly name: StyleName;
  /** With a primary, that one is the only speaker, and this is the role of the rest. Without, all speak. */
  readonly backups: Exclude<Role, 'speaker'> | undefined;
  /** Whether output waits until most members have computed the same. */
  readonly needsMajority: boolean;
  /** Whether calls pass the log by, each to one member. */
  readonly skipsLog: boolean;
}
