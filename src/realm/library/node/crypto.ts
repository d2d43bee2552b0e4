/** Random values, from the group's stream, and hashes. A callback runs in a microtask. */
import { viewOf } from '../bytes.js';
import { checkInteger, invalidArgument } from '../errors.js';
import { linked } from '../system.js';
import { Buffer } from './buffer-class.js';
import { pbkdf2Sync, scryptSync } from './crypto-hashes.js';

export * from './crypto-hashes.js';

const MAX_FILL_BYTES = 65_536;
const RANGE = 2 ** 48;

export const webcrypto = crypto;
export const subtle = linked('subtle', crypto);
// eslint-disable-next-line @typescript-eslint/unbound-method -- the realm's crypto doesn't use `this`
export const { getRandomValues, randomUUID } = crypto;

/** Calls `task` with all but the last argument, and hands its result to the last. */
function withCallback(task: (...args: never[]) => unknown, args: unknown[]): void {
  const callback = args.at(-1);
  if (typeof callback !== 'function') throw invalidArgument('callback', 'a function', callback);
  process.nextTick(callback, null, task(...(args.slice(0, -1) as never[])));
}

export function randomFillSync(target: unknown, offset: unknown = 0, size?: unknown): unknown {
  const bytes = viewOf(target, 'buf');
  const unit = (target as Partial<Uint8Array>).BYTES_PER_ELEMENT ?? 1;
  const start = checkInteger('offset', offset, 0, bytes.length / unit) * unit;
  const end =
    size === undefined
      ? bytes.length
      : start + checkInteger('size', size, 0, (bytes.length - start) / unit) * unit;
  for (let at = start; at < end; at += MAX_FILL_BYTES)
    getRandomValues(bytes.subarray(at, Math.min(at + MAX_FILL_BYTES, end)));
  return target;
}

export function randomFill(...args: unknown[]): void {
  withCallback(randomFillSync, args);
}

function drawBytes(size: unknown): Buffer {
  return randomFillSync(Buffer.alloc(checkInteger('size', size, 0, 2 ** 31 - 1))) as Buffer;
}

export function randomBytes(size: unknown, callback?: unknown): Buffer | undefined {
  if (callback === undefined) return drawBytes(size);
  withCallback(drawBytes, [size, callback]);
  return undefined;
}

function drawInteger(first: unknown, second?: unknown): number {
  const least =
    second === undefined ? 0 : checkInteger('min', first, Number.MIN_SAFE_INTEGER, Number.MAX_SAFE_INTEGER);
  const most = Math.min(least + RANGE - 1, Number.MAX_SAFE_INTEGER);
  const span = checkInteger('max', second === undefined ? first : second, least + 1, most) - least;
  // Draws past the last whole multiple of the span are thrown away, or low values would be likelier.
  for (;;) {
    const drawn = drawBytes(6).readUIntBE(0, 6);
    if (drawn < RANGE - (RANGE % span)) return least + (drawn % span);
  }
}

export function randomInt(...args: unknown[]): number | undefined {
  if (typeof args.at(-1) !== 'function') return drawInteger(args[0], args[1]);
  withCallback(drawInteger, args);
  return undefined;
}

export function pbkdf2(...args: unknown[]): void {
  withCallback(pbkdf2Sync, args);
}

export function scrypt(...args: unknown[]): void {
  withCallback(scryptSync, args);
}
