/** Finds where two graphs of objects differ, nearest to their roots first. They may lie in different realms. */
import { isObject } from '../../realm/outside/state/format.js';
import type { Lens } from '../../realm/outside/state/lens.js';
import { atomOf, literal, Note, outlineOf, type Part } from './outline.js';
import { BRIEF, Picture } from './picture.js';

export const MAX_DIFFERENCES = 20;
const MAX_PATH_LENGTH = 300;
const ABSENT = new Note('absent');

export interface Side {
  readonly roots: ReadonlyMap<string, unknown>;
  readonly lens?: Lens;
}

export interface Difference {
  readonly path: string;
  readonly first: Picture;
  readonly second: Picture;
}

type Pair = readonly [path: string, first: object, second: object];

/** The text of a value that has no parts. */
function atomText(value: unknown): string | undefined {
  const atom = atomOf(value);
  return Note.textOf(value) ?? (isObject(value) && atom === value ? undefined : literal(atom));
}

/** The parts that one step leads to on either side. `isMoved` once the two differ in their steps, or in the order. */
function* paired(
  first: Iterable<Part>,
  second: Iterable<Part>,
): Generator<readonly [Part | undefined, Part | undefined, isMoved: boolean]> {
  const others = second[Symbol.iterator]();
  const next = (): Part | undefined => others.next().value as Part | undefined;
  const rest = new Map<string, Part>();
  let [other, isMoved] = [next(), false];
  for (const part of first) {
    if (part.step === other?.step) {
      yield [part, other, false];
      other = next();
      continue;
    }
    for (isMoved = true; other; other = next()) rest.set(other.step, other);
    yield [part, rest.get(part.step), isMoved];
    rest.delete(part.step);
  }
  for (const part of rest.values()) yield [undefined, part, isMoved];
  for (; other; other = next()) yield [undefined, other, isMoved];
}

class Comparison {
  readonly found: Difference[] = [];
  readonly #queue: Pair[] = [];
  readonly #met = new Map<object, object[]>();

  constructor(
    private readonly first: Side,
    private readonly second: Side,
    private readonly withCaches: boolean,
  ) {}

  get #isFull(): boolean {
    return this.found.length >= MAX_DIFFERENCES;
  }

  run(): Difference[] {
    const [first, second] = [this.first.roots, this.second.roots];
    for (const name of new Set([...first.keys(), ...second.keys()]))
      this.#values(
        name,
        first.has(name) ? first.get(name) : ABSENT,
        second.has(name) ? second.get(name) : ABSENT,
      );
    for (const pair of this.#queue) if (!this.#isFull) this.#objects(pair);
    return this.found;
  }

  #values(path: string, first: unknown, second: unknown): void {
    if (Object.is(first, second)) return;
    const texts = [atomText(first), atomText(second)];
    if (texts[0] !== texts[1]) return this.#report(path, first, second);
    if (texts[0] !== undefined || !isObject(first) || !isObject(second)) return;
    if (!this.withCaches && this.first.lens?.isTransient(first)) return;
    const partners = this.#met.get(first) ?? [];
    if (partners.includes(second)) return;
    partners.push(second);
    this.#met.set(first, partners);
    this.#queue.push([path, first, second]);
  }

  #objects([path, first, second]: Pair): void {
    const [one, other] = [outlineOf(first, this.first.lens), outlineOf(second, this.second.lens)];
    if (one.kind !== other.kind || one.name !== other.name) return this.#report(path, first, second);
    let [isMoved, isUneven] = [false, false];
    for (const [a, b, hasMoved] of paired(one.parts(), other.parts())) {
      if (this.#isFull) return;
      const step = (a ?? b)?.step ?? '';
      isMoved ||= hasMoved;
      isUneven ||= !a || !b;
      if (step.startsWith('.has(')) this.#values(path + step, !!a, !!b);
      else this.#values(path + step, a ? a.value : ABSENT, b ? b.value : ABSENT);
      if (a?.kind === 'entry' && b?.kind === 'entry')
        this.#values(path + step.replace('.values()', '.keys()'), a.key, b.key);
    }
    if (isMoved && !isUneven) this.#report(`${path} (its order)`, first, second);
  }

  #report(path: string, first: unknown, second: unknown): void {
    if (this.#isFull) return;
    const half = MAX_PATH_LENGTH / 2;
    this.found.push({
      path: path.length > MAX_PATH_LENGTH ? `${path.slice(0, half)}…${path.slice(-half)}` : path,
      first: Picture.of(first, BRIEF, this.first.lens),
      second: Picture.of(second, BRIEF, this.second.lens),
    });
  }
}

/** Transient caches may differ between healthy replicas, so they count only `withCaches`. */
export function differences(first: Side, second: Side, withCaches = false): Difference[] {
  return new Comparison(first, second, withCaches).run();
}
