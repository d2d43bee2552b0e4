import type { OnLoadResult } from 'esbuild';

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

  /** As a plugin reports it to esbuild. */
  reportedIn(file: string): OnLoadResult {
    const { message: text, line, column } = this;
    return { errors: [{ text, location: { file, line, column } }] };
  }
}
