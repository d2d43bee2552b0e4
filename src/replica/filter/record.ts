import type { Reply } from '../../base/reply.js';

/**
 * What the filter knows of a call that it has seen: the position where it is still under way, or the answer to
 * give. A new call has no verdict.
 */
export type Verdict = number | Reply;

/** The nominal size of a retained reply. It is counted, not measured, so that every replica evicts alike. */
export function sizeOf(reply: Reply): number {
  return 200 + reply.length;
}
