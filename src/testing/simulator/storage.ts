/** Watches what a node stores: it fills the journals, and announces the moments of an entry's way into the log. */
import { decodeBatch, type Entry } from '../../logging/entries.js';
import type { GroupStore, Log, LogRecord, Storage } from '../../logging/storage.js';
import type { SimulatedDisk } from './disk.js';
import type { Scope } from './loop.js';
import type { Occasion, World } from './world.js';

export function methodsOf(
  entries: readonly Entry[],
  isWanted: (identity: string) => boolean = () => true,
): string[] {
  return entries.flatMap((entry) =>
    entry.kind === 'call' && isWanted(entry.identity.kind) ? entry.method : [],
  );
}

export function enterRecord({ evidence, poisons }: World, group: string, record: LogRecord): void {
  for (const skip of evidence.journalOf(group).add(record, evidence.now())) {
    evidence.forgetFrom(group, skip.step.position);
    evidence.reach(skip.until === undefined ? 'step left out' : 'operation erased');
    poisons.cure(group);
  }
}

/** The moments just before, or just after, these are logged. None comes once `writer` has ended. */
export function announceEntries(
  world: World,
  where: Occasion,
  writer: Pick<Scope, 'isAlive'>,
  entries: readonly Entry[],
  isLogged: boolean,
): void {
  const [methods, nested] = [methodsOf(entries), methodsOf(entries, (kind) => kind === 'group')];
  const has = (kind: Entry['kind']): boolean =>
    writer.isAlive && entries.some((entry) => entry.kind === kind);
  if (isLogged && has('call')) world.moment('logged', { ...where, methods });
  if (nested.length > 0 && writer.isAlive) world.moment('nested-call', { ...where, methods: nested });
  if (has('reply')) world.moment('nested-reply', where);
  if (has('marker')) world.moment('checkpoint', where);
}

export class StorageWatch {
  /** For each group, the methods of the calls that are being appended. */
  readonly appending = new Map<string, readonly string[]>();
  /** The groups whose data a node has begun to delete. */
  readonly #discarded = new Set<string>();

  constructor(
    private readonly world: World,
    private readonly disk: SimulatedDisk,
  ) {}

  watch(storage: Storage, scope: Scope): Storage {
    this.appending.clear();
    return {
      groups: () => storage.groups(),
      open: async (group) => {
        const store = await storage.open(group);
        const torn = await this.disk.tornTailOf(group);
        if (torn !== undefined)
          this.world.evidence.violate('durability', `A start left a torn tail in the log. ${torn}`);
        return this.#opened(group, store, scope);
      },
      discard: (group) => {
        this.#discarded.add(group);
        return storage.discard(group);
      },
      close: () => storage.close(),
    };
  }

  #opened(group: string, store: GroupStore, scope: Scope): GroupStore {
    const { evidence } = this.world;
    const { checkpoints, log } = store;
    const { last } = evidence.journalOf(group);
    const wasDiscarded = this.#discarded.delete(group) && log.last === 0;
    if (wasDiscarded) evidence.reach('new group discarded after a failed start');
    if (log.last > last) evidence.reach('unacknowledged record survived a crash');
    if (log.last < last || evidence.unsynced.has(group)) evidence.forgetAfter(group, log.last);
    if (evidence.unsynced.has(group)) this.world.poisons.lose(group, log.last);
    if (log.last < last && !wasDiscarded)
      evidence.violate(
        'durability',
        `The log of ${group} had reached position ${last}, and now ends at ${log.last}.`,
      );
    return {
      ...store,
      log: this.#watchLog(group, store, scope),
      checkpoints: {
        get positions() {
          return checkpoints.positions;
        },
        read: (position) => checkpoints.read(position),
        remove: (position) => checkpoints.remove(position),
        async write(position, payload) {
          await checkpoints.write(position, payload);
          evidence.note(group, 'checkpoint', `Checkpoint at position ${position}`);
          evidence.reach('checkpoint stored');
        },
      },
    };
  }

  #watchLog(group: string, { log, checkpoints }: GroupStore, scope: Scope): Log {
    const { world, appending } = this;
    const { evidence } = world;
    const enter = (record: LogRecord): void => enterRecord(world, group, record);
    const announce = (entries: readonly Entry[], isLogged: boolean): void =>
      announceEntries(world, { group }, scope, entries, isLogged);
    return {
      get first() {
        return log.first;
      },
      get last() {
        return log.last;
      },
      async append(count, payload, placed) {
        const entries = decodeBatch(payload).entries.map(({ entry }) => entry);
        appending.set(group, methodsOf(entries));
        announce(entries, false);
        const record = await log.append(count, payload, (early) => {
          evidence.unsynced.add(group);
          placed?.(early);
        });
        if (scope.isAlive) evidence.unsynced.delete(group);
        if (scope.isAlive) enter(record);
        announce(entries, true);
        return record;
      },
      async *read(from) {
        for await (const record of log.read(from)) {
          enter(record);
          yield record;
        }
      },
      async trim(before) {
        const { first } = log;
        await log.trim(before);
        const fallback = checkpoints.positions[1] ?? 0;
        if (log.first > first) evidence.reach('log trimmed');
        if (log.first > Math.max(first, fallback + 1))
          evidence.violate(
            'durability',
            `The log of ${group} was trimmed up to position ${log.first}, beyond its older checkpoint at ${fallback}.`,
          );
      },
    };
  }
}
