/** A fault in the file that is being read. Lines count from 1 and columns from 0. */
export class SourceError extends Error {
  constructor(
    message: string,
    readonly line = 1,
    readonly column = 0,
    cause?: unknown,
  ) {
    super(message, { cause });
  }
}
