export interface Abortable {
  readonly signal?: AbortSignal;
}

/** What Node's own functions reject with when their signal aborts. */
export class AbortError extends Error {
  readonly code = 'ABORT_ERR';
  override readonly name = 'AbortError';

  constructor(signal: AbortSignal) {
    super('The operation was aborted', { cause: signal.reason });
  }
}

/** A promise that an abort rejects. `start` returns what undoes its work, which runs however the promise settles. */
export function abortable<Value>(
  signal: AbortSignal | undefined,
  start: (resolve: (value: Value) => void, reject: (error: Error) => void) => () => void,
): Promise<Value> {
  return new Promise((resolve, reject) => {
    if (signal?.aborted) throw new AbortError(signal);
    const settling =
      <Outcome>(settle: (outcome: Outcome) => void) =>
      (outcome: Outcome): void => {
        stop();
        signal?.removeEventListener('abort', onAbort);
        settle(outcome);
      };
    const onAbort = (): void => signal && settling(reject)(new AbortError(signal));
    const stop = start(settling(resolve), settling(reject));
    signal?.addEventListener('abort', onAbort);
  });
}
