import { messageOf } from '../../base/errors.js';
import { host } from './host.js';

/** The stack of an error, or else the text of whatever was thrown. */
export function describeThrown(thrown: unknown): string {
  try {
    const stack = (thrown as { stack?: unknown } | null | undefined)?.stack;
    return typeof stack === 'string' ? stack : messageOf(thrown);
  } catch {
    return messageOf(thrown);
  }
}

let fatal: ((thrown: unknown) => void) | undefined;

/** In a worker thread, as in Node. */
export function makeUncaughtFatal(end: (thrown: unknown) => void): void {
  fatal = end;
}

export function endIfFatal(thrown: unknown): void {
  fatal?.(thrown);
}

/** An error with no caller to take it is printed, and the service goes on. */
export function reportUncaught(where: string, thrown: unknown): void {
  endIfFatal(thrown);
  host.print('error', `Uncaught in ${where}: ${describeThrown(thrown)}`);
}
