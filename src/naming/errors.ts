import type { CallError } from '../service.js';

export type NamingErrorCode =
  | 'not-found'
  | 'already-bound'
  | 'not-a-context'
  | 'is-a-context'
  | 'not-empty'
  | 'invalid-name'
  | 'invalid-option'
  | 'full';

/** What the naming service throws. It has changed nothing. */
export interface NamingError<Code extends NamingErrorCode = NamingErrorCode> extends Error {
  readonly name: 'NamingError';
  readonly code: Code;
  /** The parts of the name up to the one at fault, which is the last. Empty if no part is at fault. */
  readonly path: readonly string[];
}

export function refusal(code: NamingErrorCode, path: readonly string[], message: string): Error {
  return Object.assign(new Error(message), { name: 'NamingError', code, path });
}

/**
 * Whether a call failed because the naming service refused it, and with this code if one is given.
 * An error arrives as a copy of its fields, so `instanceof` could not tell.
 */
export function isNamingError<Code extends NamingErrorCode = NamingErrorCode>(
  error: unknown,
  code?: Code,
): error is CallError & { readonly cause: NamingError<Code> } {
  const { cause } = Object(error) as { cause?: Partial<NamingError> | null };
  return cause?.name === 'NamingError' && (code === undefined || cause.code === code);
}
