/** Checks encoded arguments that come from outside, in time and memory that are linear in their length. */
import { CallError, messageOf } from './errors.js';
import { MAX_ARGUMENTS_LENGTH } from './limits.js';
import { encodeArguments } from './remote.js';
import { decodeValue, type Maker } from './value.js';

const MAX_BIGINT_DIGITS = 100_000;
/** For all of a call's regular expressions together. Nested back-references take quadratic time to parse. */
const MAX_REGEXP_LENGTH = 8192;
/** The parser expands each `\p{…}` into its ranges, and one of emoji into thousands of strings. */
const MAX_PROPERTY_ESCAPES = 256;
const EMOJI_WEIGHT = 64;

// Keys can be chosen so that their hashes collide. These two hash nothing, and the encoder can't tell.
class ListedMap extends Map<unknown, unknown> {
  constructor(private readonly pairs: [unknown, unknown][]) {
    super();
  }

  override forEach(visit: (item: unknown, key: unknown, map: this) => void): void {
    for (const [key, item] of this.pairs) visit(item, key, this);
  }
}

class ListedSet extends Set<unknown> {
  constructor(private readonly members: unknown[]) {
    super();
  }

  override forEach(visit: (item: unknown, key: unknown, set: this) => void): void {
    for (const member of this.members) visit(member, member, this);
  }
}

function tooLarge(what: string, limit: number, unit: string): CallError {
  return new CallError('too-large', `The call's ${what} more than the limit of ${limit} ${unit}.`);
}

class FrugalMaker implements Maker {
  #length = 0;
  #escapes = 0;

  bigint(digits: string): bigint {
    if (digits.length - Number(digits.startsWith('-')) > MAX_BIGINT_DIGITS)
      throw tooLarge('arguments have a BigInt of', MAX_BIGINT_DIGITS, 'digits');
    if (!/^-?\d+$/.test(digits)) throw new TypeError('a BigInt that is not written in decimal digits');
    return BigInt(digits);
  }

  regExp(source: string, flags: string): RegExp {
    if ((this.#length += source.length) > MAX_REGEXP_LENGTH)
      throw tooLarge('regular expressions have', MAX_REGEXP_LENGTH, 'characters together');
    for (const [escape] of source.matchAll(/\\p\{\w*/gi))
      this.#escapes += flags.includes('v') && escape.includes('Emoji') ? EMOJI_WEIGHT : 1;
    if (this.#escapes > MAX_PROPERTY_ESCAPES)
      throw tooLarge('regular expressions have', MAX_PROPERTY_ESCAPES, 'property escapes together');
    return new RegExp(source, flags);
  }

  map(pairs: [unknown, unknown][]): Map<unknown, unknown> {
    return new ListedMap(pairs);
  }

  set(members: unknown[]): Set<unknown> {
    return new ListedSet(members);
  }
}

/** The same arguments as `encodeArguments` writes them: one line, which a replica can decode. Throws a `CallError`. */
export function checkedArguments(text: string): string {
  if (text.length > MAX_ARGUMENTS_LENGTH)
    throw tooLarge('arguments take', MAX_ARGUMENTS_LENGTH, 'characters');
  let args: unknown;
  try {
    args = decodeValue(text, new FrugalMaker());
  } catch (error) {
    if (error instanceof CallError) throw error;
    const cause = messageOf(error).slice(0, 200);
    throw new CallError('bad-request', `The call's arguments are not an encoded value: ${cause}.`);
  }
  if (!Array.isArray(args))
    throw new CallError('bad-request', `The call's arguments must be an array, such as ["ann", 500] or [].`);
  return encodeArguments(args);
}
