import type { Reply } from '../../base/reply.js';

/**
 * What the filter knows of a call that it has seen: the position where it is still under way, or the answer to
 * give. A new call has no verdict.
 */
export type Verdict = number | Reply;

/** Bytes, end to end. Text stands for its UTF-8. They may be views that change with the next entry. */
export type Pieces = readonly (string | Uint8Array)[];

/** The nominal size of a retained reply. It is counted, not measured, so that every replica evicts alike. */
export function sizeOf(reply: Reply): number {
  return 200 + reply.length;
}
