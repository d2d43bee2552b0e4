/** Checks of what users pass as options. */
import { LockstepError } from './errors.js';
import { choices } from './suggest.js';
import { quote } from './text.js';

export const badOption = (message: string): LockstepError => new LockstepError('bad-option', message);

/** For input whose type says that it is one, which `Array.isArray` would turn into `any[]`. */
export const isList = (value: unknown): boolean => Array.isArray(value);

export function wholeNumber(name: string, value: unknown, least: number, most = Infinity): number {
  if (Number.isSafeInteger(value) && (value as number) >= least && (value as number) <= most)
    return value as number;
  const range = most === Infinity ? `of at least ${least}` : `from ${least} to ${most}`;
  throw badOption(
    `${name} must be a whole number ${range}, not ${typeof value === 'string' ? quote(value) : String(value)}.`,
  );
}

export function refuseUnknown(options: object, known: readonly string[], of = ''): void {
  const unknown = Object.keys(options).find((name) => !known.includes(name));
  if (unknown !== undefined)
    throw badOption(`${quote(unknown)} is not an option${of}. ${choices(unknown, known)}`);
}
