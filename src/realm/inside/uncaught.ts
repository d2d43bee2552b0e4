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

/** An error with no caller to take it is printed, and the service goes on. */
export function reportUncaught(where: string, thrown: unknown): void {
  host.print('error', `Uncaught in ${where}: ${describeThrown(thrown)}`);
}
