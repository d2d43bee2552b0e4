// PLACEHOLDER
/** Rewrites a whole bundle so that a checkpoint can reach what reflection can't. */
export function exposeState(code: string, map: string): { code: string; map: string } {
  return { code, map };
}
