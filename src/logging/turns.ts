const ignore = (): void => undefined;

/** Runs tasks one at a time, in the order given. A task's failure goes to its own caller alone. */
export class Turns {
  #tail = Promise.resolve();

  take<T>(task: () => Promise<T>): Promise<T> {
    const result = this.#tail.then(task);
    this.#tail = result.then(ignore, ignore);
    return result;
  }

  /** Resolves once the tasks given so far have ended. */
  finished(): Promise<void> {
    return this.#tail;
  }
}
