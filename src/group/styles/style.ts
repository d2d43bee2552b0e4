import type { MemberStatus } from '../../base/status.js';
import type { Applied } from '../../replica/messages.js';

/** How a group's members share the work, and whose output leaves the group. */
export interface Style {
  readonly name: string;
  primaryOf(members: readonly MemberStatus[]): string | null;
  /** Whether to give out this output. All up to position `released` has been given out already. */
  releases(applied: Applied, released: number): boolean;
}
