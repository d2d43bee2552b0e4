import { timingSafeEqual } from 'node:crypto';
import { badOption } from '../base/bad-option.js';
import { faultInToken, MAX_TOKEN_LENGTH, NO_TOKEN, WRONG_TOKEN } from './token.js';

const MIN_TOKEN_LENGTH = 16;
const MAX_TOKENS = 16;
/** A length, and then the longest token. So a comparison takes as long whatever a token's length is. */
const SLOT_BYTES = 2 + MAX_TOKEN_LENGTH;
const HOW_TO_MAKE = 'Make one with: openssl rand -hex 32';

export type Role = 'caller' | 'admin';

/** Besides what can't be sent, it refuses the lines that nobody means as a token, which would open the node to a guess. */
function faultIn(token: string): string | undefined {
  if (token.startsWith('#')) return 'begins with "#", but there are no comments among tokens';
  if (/^(["']).*\1$/.test(token)) return 'is in quotes, which would be part of it';
  if (/^(?:export )?[A-Z_]*TOKEN=/.test(token)) return 'begins with the name of a variable and "="';
  const fault = faultInToken(token);
  if (fault !== undefined || token.length >= MIN_TOKEN_LENGTH) return fault;
  return `is too short: it needs at least ${MIN_TOKEN_LENGTH} characters`;
}

/** The tokens in a list, or in a text with one a line. `name` is as in "The admin token". */
export function tokensOf(name: string, given: unknown): string[] {
  if (given === undefined) return [];
  const texts: unknown[] = Array.isArray(given) ? given : [given];
  if (!texts.every((text) => typeof text === 'string'))
    throw badOption(`${name} must be a string, or a list of strings.`);
  const tokens = texts.flatMap((text) => text.split(/[\r\n]/).map((line) => line.trim())).filter(Boolean);
  if (tokens.length === 0) throw badOption(`${name} is empty. ${HOW_TO_MAKE}`);
  if (tokens.length > MAX_TOKENS)
    throw badOption(`${name} has ${tokens.length} lines. There may be ${MAX_TOKENS}, each a token.`);
  for (const [index, token] of tokens.entries()) {
    const which = tokens.length === 1 ? '' : ` (number ${index + 1} of ${tokens.length})`;
    const fault = faultIn(token);
    if (fault !== undefined) throw badOption(`${name}${which} ${fault}. ${HOW_TO_MAKE}`);
  }
  return tokens;
}

/** UTF-8, so that no other character can pass for one of ASCII. */
function fill(slot: Buffer, token: string): Buffer {
  slot.fill(0).writeUInt16BE(token.length);
  slot.write(token, 2);
  return slot;
}

/** A node's tokens. They lie in private fields, so that printing its settings shows none. */
export class Keyring {
  /** Otherwise anyone may call, and only /admin needs a token. */
  readonly guardsCalls: boolean;
  readonly hasAdmin: boolean;
  readonly #slots: readonly (readonly [Buffer, Role])[];
  readonly #offered = Buffer.alloc(SLOT_BYTES);

  constructor(callers: readonly string[], admins: readonly string[]) {
    if (callers.some((token) => admins.includes(token)))
      throw badOption("The callers' token and the admin token must differ, or every caller is an admin.");
    this.guardsCalls = callers.length > 0;
    this.hasAdmin = admins.length > 0;
    const slotsOf = (tokens: readonly string[], role: Role): [Buffer, Role][] =>
      tokens.map((token) => [fill(Buffer.alloc(SLOT_BYTES), token), role]);
    this.#slots = [...slotsOf(callers, 'caller'), ...slotsOf(admins, 'admin')];
  }

  /** It compares with every token, each in constant time. */
  roleOf(token: unknown): Role | undefined {
    if (typeof token !== 'string' || token.length > MAX_TOKEN_LENGTH) return undefined;
    const offered = fill(this.#offered, token);
    let found: Role | undefined;
    for (const [slot, role] of this.#slots) if (timingSafeEqual(slot, offered)) found = role;
    return found;
  }

  /** Why a call with this token is refused, if it is. */
  refusalOf(token: unknown): string | undefined {
    if (!this.guardsCalls || this.roleOf(token) !== undefined) return undefined;
    return token === undefined ? NO_TOKEN : WRONG_TOKEN;
  }
}
