// PLACEHOLDER: the contract that the kernel relies on.

/** What the bundle's transformed code calls, as `__lockstep.expose`. */
export const expose = {};

/** Runs once, after the globals are installed and before the bundle. `runtime` names Lockstep's own objects. */
export function prepareState(runtime: Record<string, object>): void {
  void runtime;
}

/**
 * Runs once, when the bootstrap is complete, with the same roots at every replica and at every restore.
 * `whole` is false for a service with getState: then captures hold their roots alone, with no module state.
 */
export function sealBootstrap(roots: Record<string, unknown>, whole: boolean): void {
  void roots;
  sealed = true;
  void whole;
}
let sealed = false;

/** Whether a checkpoint can refer to this function. The answer must be the same before and after a restore. */
export function isCapturableFunction(callback: object): boolean {
  void callback;
  return !sealed;
}

/** Runs no service code and changes nothing. Throws an error whose message gives the path of what it refuses. */
export function captureState(roots: Record<string, unknown>): Uint8Array {
  void roots;
  throw new Error('not written yet');
}

/** Runs once, straight after `sealBootstrap`. Lays the state over the bootstrap's objects, and returns the roots. */
export function restoreState(bytes: Uint8Array): Record<string, unknown> {
  void bytes;
  throw new Error('not written yet');
}

export function transient<Value extends object>(value: Value): Value {
  return value;
}
