import { refusal } from './errors.js';

/** Parts joined by `/`, or an array of parts, which may then hold a `/`. `''` and `[]` name the root. */
export type Name = string | readonly string[];

const MAX_PARTS = 32;
const MAX_PART_LENGTH = 255;

export function shown(path: readonly string[]): string {
  if (path.length === 0) return 'The root';
  return JSON.stringify(path.some((part) => part.includes('/')) ? path : path.join('/'));
}

/** No test here depends on the engine's version of Unicode, so a log replays alike on any. */
function faultOf(part: unknown): string | undefined {
  if (typeof part !== 'string') return 'is not a string';
  if (part === '') return 'is empty. Leave out any slash at the start, at the end or after another';
  if (part === '.' || part === '..') return `is "${part}". Give the whole name from the root`;
  if (part.length > MAX_PART_LENGTH) return `has more than ${MAX_PART_LENGTH} characters`;
  return /[\p{Cc}\p{Cs}]/u.test(part) ? 'holds a control character or half a surrogate pair' : undefined;
}

export function partsOf(name: unknown): string[] {
  if (name === '') return [];
  const parts = typeof name === 'string' ? name.split('/', MAX_PARTS + 1) : name;
  if (!Array.isArray(parts))
    throw refusal('invalid-name', [], 'A name is a string such as "a/b", or an array such as ["a", "b"].');
  if (parts.length > MAX_PARTS) throw refusal('invalid-name', [], `A name has at most ${MAX_PARTS} parts.`);
  for (const [index, part] of parts.entries()) {
    const fault = faultOf(part);
    if (fault !== undefined) throw refusal('invalid-name', [], `Part ${index + 1} of the name ${fault}.`);
  }
  return parts as string[];
}
