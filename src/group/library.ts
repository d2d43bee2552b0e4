/** What a member has to be given before it replays: the code that the log names, and the skips that it holds. */
import { assert } from '../base/assert.js';
import type { Skip } from '../logging/entries.js';
import type { GroupStore } from '../logging/storage.js';
import type { Bundle } from '../realm/bundle/bundle.js';
import { decodeCheckpoint } from '../replica/checkpoint.js';
import type { Standing } from '../replica/messages.js';
import { type History, readBundle, readHistory, type Start, writeBundle } from './recovery.js';

export interface Load extends Start {
  /** Of the checkpoint, if it has come in pieces. */
  readonly digest?: string;
  readonly bundles: readonly Bundle[];
  readonly skips: readonly Skip[];
}

function isAmong({ step }: Skip, skips: readonly Skip[]): boolean {
  return skips.some((skip) => skip.step.position === step.position && skip.step.count === step.count);
}

export class Library {
  /** The skips and the code of every entry after this position are known. */
  #knownAfter: number;
  #skips: Skip[];
  /** For each code, the last position at which the log names it. */
  readonly #named: Map<string, number>;
  #bundles = new Map<string, Bundle>();

  constructor(
    private readonly store: GroupStore,
    after: number,
    history: History | undefined,
  ) {
    [this.#knownAfter, this.#skips, this.#named] = [
      after,
      [...(history?.skips ?? [])],
      new Map(history?.codes),
    ];
  }

  get skips(): readonly Skip[] {
    return this.#skips;
  }

  /** Stores code that an entry is about to name. Every member that is loaded from now on gets it, until `named`. */
  async add(bundle: Bundle): Promise<void> {
    // An id stands for the user's sources. Earlier entries have to replay under the very code that they ran under.
    const stored = await readBundle(this.store, bundle.id).catch(() => undefined);
    if (stored === undefined) await writeBundle(this.store, bundle);
    this.#bundles.set(bundle.id, stored ?? bundle);
    this.#named.set(bundle.id, Infinity);
  }

  /** No entry after this position names the code. */
  named(code: string, position: number): void {
    this.#named.set(code, position);
  }

  addSkip(skip: Skip): void {
    this.#skips.push(skip);
  }

  /** No member will start before this position. */
  forgetBefore(position: number, current: string | undefined): void {
    this.#knownAfter = Math.max(this.#knownAfter, position);
    this.#skips = this.#skips.filter(({ step }) => step.position >= position);
    for (const [code, at] of this.#named) if (at < position) this.#named.delete(code);
    this.#bundles = new Map([...this.#bundles].filter(([code]) => code === current || this.#named.has(code)));
  }

  async bundle(code: string): Promise<Bundle> {
    const bundle = this.#bundles.get(code) ?? (await readBundle(this.store, code));
    this.#bundles.set(code, bundle);
    return bundle;
  }

  async loadFor(start: Start & Pick<Load, 'digest'>): Promise<Load> {
    if (start.position < this.#knownAfter) {
      const history = await readHistory(this.store, start);
      assert(history, 'a log with a checkpoint is not empty');
      this.#skips = [...history.skips.filter((skip) => !isAmong(skip, this.#skips)), ...this.#skips];
      for (const [code, at] of history.codes) this.#named.set(code, Math.max(at, this.#named.get(code) ?? 0));
      this.#knownAfter = start.position;
    }
    const own = start.checkpoint ? [decodeCheckpoint(start.checkpoint).header.code] : [];
    const bundles = await Promise.all(
      [...own, ...this.#namedAfter(start.position)].map((code) => this.bundle(code)),
    );
    return { ...start, bundles, skips: [...this.#skips] };
  }

  /** The code that a member needs in order to go on from where it stands. Undefined if it can't. */
  async bundlesFor({ position, skips }: Standing): Promise<Bundle[] | undefined> {
    if (position < this.#knownAfter || !this.#skips.every((skip) => isAmong(skip, skips))) return undefined;
    return Promise.all(this.#namedAfter(position).map((code) => this.bundle(code)));
  }

  #namedAfter(position: number): string[] {
    return [...this.#named].flatMap(([code, at]) => (at > position ? code : []));
  }
}
