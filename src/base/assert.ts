/** Checks one of Lockstep's own invariants. Users' input is validated at the edge, never here. */
export function assert(condition: unknown, invariant: string): asserts condition {
  if (!condition) throw new Error(`Lockstep broke an invariant: ${invariant}`);
}
