import { listOf } from './text.js';

/** No name is longer, and the distance takes time by the square. */
const MAX_LENGTH = 200;

const plain = (name: string): string => name.normalize().toLowerCase().replace(/[-_]/g, '');

/** The fewest insertions, deletions, replacements and swaps of neighbours that turn one into the other. */
function distance(from: string, to: string): number {
  let [older, above]: [number[], number[]] = [[], Array.from({ length: to.length + 1 }, (_, index) => index)];
  const at = (row: number[], index: number): number => row[index] ?? Infinity;
  for (let i = 0; i < from.length; i++) {
    const row = [i + 1];
    for (let j = 0; j < to.length; j++) {
      const swapped = from[i] === to[j - 1] && from[i - 1] === to[j] ? at(older, j - 1) + 1 : Infinity;
      row.push(
        Math.min(at(row, j) + 1, at(above, j + 1) + 1, at(above, j) + Number(from[i] !== to[j]), swapped),
      );
    }
    [older, above] = [above, row];
  }
  return at(above, to.length);
}

/** The name that `given` is most likely a slip for, or the beginning of. */
export function nearest(given: string, names: readonly string[]): string | undefined {
  if (given.length > MAX_LENGTH) return undefined;
  const word = plain(given);
  let [best, least] = [undefined as string | undefined, Math.min(2, Math.floor(word.length / 3)) + 1];
  for (const name of names) {
    const slips = distance(word, plain(name));
    if (slips < least) [best, least] = [name, slips];
  }
  return best ?? (word.length < 3 ? undefined : names.find((name) => plain(name).startsWith(word)));
}

/** " Did you mean X?" with its leading space. */
export function suggestion(given: string, meant: string): string {
  const isApart = (name: string): boolean => name !== name.normalize();
  const why = isApart(given) === isApart(meant) ? '' : ' Its accents are encoded differently (NFC, NFD).';
  return ` Did you mean ${meant}?${why}`;
}

/** The same for the nearest of `names`, or nothing if none is near. */
export function didYouMean(given: string, names: readonly string[]): string {
  const name = nearest(given, names);
  return name === undefined ? '' : suggestion(given, name);
}

/** What follows a sentence that refuses `given`. */
export function choices(given: string, names: readonly string[]): string {
  return `${didYouMean(given, names)} There are: ${listOf(names)}.`.trimStart();
}

const REFUSAL = /("(?:[^"\\]|\\.)*")\. (?=(?:The groups|Its methods|Its members) are: (.*)\.$)/;

/**
 * The refusal of an unknown group, method or member, with a suggestion from the names that it lists. Logs and digests
 * hold these messages, so they can't change, and the suggestion is added where one leaves for a person.
 */
export function withSuggestion(refusal: string): string {
  return refusal.replace(REFUSAL, (whole, quoted: string, listed: string) => {
    const names = listed === listOf([]) ? [] : listed.split(', ');
    return `${whole.trimEnd()}${didYouMean(JSON.parse(quoted) as string, names)} `;
  });
}
