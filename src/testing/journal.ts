import type { GroupIdentity, Identity } from '../base/identity.js';
import { type Batch, decodeBatch, type Entry, type Skip } from '../logging/entries.js';
import type { LogRecord } from '../logging/storage.js';
import type { Program } from '../realm/bundle/bundle.js';
import { Reference } from './reference.js';

export interface Logged extends Batch {
  readonly first: number;
  /** When it was seen to be durable. */
  readonly at: number;
}

/** Equal for all attempts under one identity. */
export function identityKey(identity: Identity | GroupIdentity): string {
  switch (identity.kind) {
    case 'none':
      return 'none';
    case 'key':
      return `key ${identity.key}`;
    case 'session':
      return `session ${identity.session} ${identity.sequence}`;
    case 'group':
      return `group ${identity.group} ${identity.call}`;
  }
}

/** A group's whole log, which no trim shortens, and what a replica that never stops makes of it. */
export class Journal {
  records: Logged[] = [];
  /** The record of each position, from 1. */
  readonly #holders: Logged[] = [];
  #positions = new Map<string, number[]>();
  #reference: Reference | undefined;
  #applied = 0;
  #skips: Skip[] = [];

  constructor(
    readonly program: Program,
    /** By their ids. */
    private readonly programs: ReadonlyMap<string, Program>,
    private readonly recordsOperations: boolean,
  ) {}

  get last(): number {
    return this.#holders.length;
  }

  get skips(): readonly Skip[] {
    return this.#skips;
  }

  /** It has applied all records so far. */
  get reference(): Reference {
    return this.catchUp();
  }

  catchUp(): Reference {
    const reference = (this.#reference ??= new Reference(this.programs, this.#skips, this.recordsOperations));
    for (let record; (record = this.records[this.#applied]); this.#applied++) reference.apply(record);
    return reference;
  }

  /** Takes the next record, and returns its skips. One that it has already is passed over. */
  add({ first, payload }: LogRecord, at: number): Skip[] {
    const known = this.#skips.length;
    if (first === this.last + 1) this.#add({ ...decodeBatch(payload), first, at });
    if (this.#skips.length > known) this.#dropReference();
    return this.#skips.slice(known);
  }

  /** The reference can apply no more after this. */
  releaseThreads(): void {
    this.#reference?.close();
  }

  truncate(last: number): void {
    const kept = this.records.filter(({ first }) => first <= last);
    this.#dropReference();
    [this.records, this.#positions] = [[], new Map<string, number[]>()];
    this.#skips = [];
    this.#holders.length = 0;
    for (const record of kept) this.#add(record);
  }

  #dropReference(): void {
    this.releaseThreads();
    [this.#reference, this.#applied] = [undefined, 0];
  }

  entryAt(position: number): Entry | undefined {
    const record = this.#holders[position - 1];
    return record?.entries[position - record.first]?.entry;
  }

  loggedAt(position: number): number {
    return this.#holders[position - 1]?.at ?? 0;
  }

  /** Where calls with these identities stand. */
  positionsOf(identities: Iterable<string>): number[] {
    return [...identities].flatMap((identity) => this.#positions.get(identity) ?? []);
  }

  /** Where the reference first began a call with one of these identities, if it did. */
  begunAt(identities: Iterable<string>): number | undefined {
    return this.positionsOf(identities).find((position) => this.reference.begun.has(position));
  }

  #add(record: Logged): void {
    this.records.push(record);
    for (const { entry } of record.entries) {
      this.#holders.push(record);
      if (entry.kind === 'skip') this.#skips.push(entry);
      if (entry.kind !== 'call') continue;
      const key = identityKey(entry.identity);
      this.#positions.set(key, [...(this.#positions.get(key) ?? []), this.last]);
    }
  }
}
