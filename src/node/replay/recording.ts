/** One group's stored data, to be played in this thread as often as need be. */
import { setImmediate } from 'node:timers/promises';
import vm from 'node:vm';
import { assert } from '../../base/assert.js';
import { badOption } from '../../base/bad-option.js';
import { hasCode } from '../../base/disk.js';
import type { Reporter } from '../../base/environment.js';
import { LockstepError } from '../../base/errors.js';
import { choices } from '../../base/suggest.js';
import { Library } from '../../group/library.js';
import { noStart, readHistory, readStart, type Start, startsOf } from '../../group/recovery.js';
import { Hung } from '../../group/replay.js';
import { decodeBatch, type Skip } from '../../logging/entries.js';
import type { GroupStore } from '../../logging/storage.js';
import { buildBundle } from '../../realm/bundle/build.js';
import type { Bundle, Program } from '../../realm/bundle/bundle.js';
import { buildPrelude } from '../../realm/bundle/prelude.js';
import { engineId } from '../../realm/outside/engine.js';
import { catchServiceRejections } from '../../realm/outside/threads.js';
import { decodeCheckpoint } from '../../replica/checkpoint.js';
import { openGroups, progressOf, warnOfEngine } from '../replay.js';
import { readParked } from './parked.js';
import { type Call, type Logged, Player } from './player.js';
import { debuggable } from './source-map.js';

/** Between two slices of work, progress is drawn and rejected promises are let go. */
const SLICE_MS = 50;
const CHUNK_ENTRIES = 4096;
const CHUNK_BYTES = 4 * 1024 * 1024;
const WORK = new vm.Script('work()');

export interface Session {
  readonly report: Reporter;
  readonly progress: (text: string) => void;
  /** How long one entry may take. */
  readonly timeoutMs: number;
  /** Given if a debugger is to see the code. `source` is where the service's files lie, if the user has said. */
  readonly debugging?: { readonly source: string | undefined };
}

export class Recording {
  readonly programs = new Map<string, Program>();
  skips: readonly Skip[] = [];
  /** Oldest first. */
  readonly starts: Start[] = [];
  readonly last: number;
  #parkedCalls: ReadonlyMap<number, Call> | undefined;
  readonly #guard = vm.createContext();
  readonly #progress: ReturnType<typeof progressOf>;

  private constructor(
    readonly group: string,
    private readonly store: GroupStore,
    readonly session: Session,
  ) {
    this.last = store.log.last;
    this.#progress = progressOf(group, store, session.progress);
  }

  /** `likely` is the group to take, if none is named and the folder has several. */
  static async use<Result>(
    { folder, group, likely }: { folder: string; group: string | undefined; likely?: string },
    session: Session,
    work: (recording: Recording) => Promise<Result>,
  ): Promise<Result> {
    const { groups, stores, close } = await openGroups(folder, group, session.report);
    const stopCatching = catchServiceRejections();
    try {
      const name = groups.length === 1 ? groups[0] : groups.find((each) => each === likely);
      if (name === undefined) throw badOption(`Name a group with --group. ${choices('', groups)}`);
      const recording = new Recording(name, await stores.open(name), session);
      await recording.#load();
      return await work(recording);
    } finally {
      await close();
      await setImmediate();
      stopCatching();
    }
  }

  /** The oldest position whose state can be had. */
  get first(): number {
    return Math.max(1, this.starts[0]?.position ?? 0);
  }

  /** Throws unless the state at this position can be had. */
  check(position: number): number {
    if (position >= this.first && position <= this.last) return position;
    const why = position > this.last || this.first === 1 ? '' : ' The log before that has been trimmed.';
    throw new LockstepError(
      'data-missing',
      `${this.group} has positions ${this.first} to ${this.last}, and not ${position}.${why}`,
    );
  }

  /** If the log has code from the same sources, that is what a node would run. */
  async build(file: string): Promise<Program> {
    const bundle = await buildBundle(file);
    return this.programs.get(bundle.id) ?? this.#add(bundle);
  }

  async #add(bundle: Bundle): Promise<Program> {
    const { debugging } = this.session;
    const shown = debugging && (await debuggable(bundle, this.group, debugging.source, this.#warn));
    const program = { prelude: await buildPrelude(), bundle: shown ?? bundle };
    this.programs.set(bundle.id, program);
    return program;
  }

  /** A replica that has had no entry, or has been restored from this checkpoint. */
  player(checkpoint?: Uint8Array, skips = this.skips): Player {
    const programOf = (code: string): Program => {
      const program = this.programs.get(code);
      assert(program, 'a recording has all the code that its log names');
      return program;
    };
    const player = new Player(programOf, skips, this.#parkedCalls);
    return checkpoint ? player.restore(decodeCheckpoint(checkpoint)).resume() : player;
  }

  /** A replica that stands as near as can be before `position`, or else at it. */
  playerBefore(position: number, skips = this.skips): Player {
    const start = this.starts.findLast((each) => each.position < position) ?? this.starts[0];
    return this.player(start?.checkpoint, skips);
  }

  /** Gives the entries after one position, up to another, until `visit` returns true. Resolves to whether it did. */
  async play(after: number, through: number, visit: (logged: Logged) => boolean): Promise<boolean> {
    if (after >= through) return false;
    const chunk: Logged[] = [];
    let bytes = 0;
    for await (const { first, count, payload } of this.store.log.read(after + 1)) {
      const { witnesses, entries } = decodeBatch(payload);
      entries.forEach(({ time, entry }, index) => {
        const [position, endsRecord] = [first + index, index === count - 1];
        if (position > after && position <= through)
          chunk.push({ position, time, entry, endsRecord, witnesses: index === 0 ? witnesses : [] });
      });
      if (first + count > through) break;
      if ((bytes += payload.length) < CHUNK_BYTES && chunk.length < CHUNK_ENTRIES) continue;
      bytes = 0;
      if (await this.each(chunk.splice(0), through, visit)) return true;
    }
    return this.each(chunk, through, visit);
  }

  /** As `play`, for what has been read already. Throws `Hung` if a visit takes too long. */
  async each<Item extends { readonly position: number }>(
    items: readonly Item[],
    through: number,
    visit: (item: Item) => boolean,
  ): Promise<boolean> {
    const { timeoutMs } = this.session;
    const timeout = timeoutMs === Infinity ? undefined : timeoutMs + SLICE_MS;
    let [index, position] = [0, 0];
    this.#guard.work = (): boolean => {
      const endAt = performance.now() + SLICE_MS;
      for (let item; performance.now() < endAt && (item = items[index]); index++) {
        position = item.position;
        if (visit(item)) return true;
      }
      return false;
    };
    while (index < items.length) {
      try {
        if (WORK.runInContext(this.#guard, { timeout, displayErrors: false })) return true;
      } catch (error) {
        throw hasCode(error, 'ERR_SCRIPT_EXECUTION_TIMEOUT') ? new Hung(position, timeoutMs) : error;
      }
      this.#progress?.(position, through);
      await setImmediate();
    }
    return false;
  }

  readonly #warn = (text: string): void =>
    this.session.report({ source: 'lockstep', group: this.group, level: 'warn', text });

  async #load(): Promise<void> {
    const { store } = this;
    const causes: string[] = [];
    for (const position of startsOf(store).reverse()) {
      try {
        this.starts.push(await readStart(store, position));
      } catch (error) {
        if (!(error instanceof LockstepError) || error.code === 'data-too-new') throw error;
        causes.push(error.message);
      }
    }
    const [oldest] = this.starts;
    if (oldest === undefined) throw noStart(store, causes);
    causes.forEach((cause) => this.#warn(cause));
    const history = await readHistory(store, oldest);
    if (history === undefined) throw new LockstepError('data-missing', `The log of ${this.group} is empty.`);
    warnOfEngine(this.group, history.engine, engineId(), this.session.report);
    const { bundles, skips } = await new Library(store, oldest.position, history).loadFor(oldest);
    this.skips = skips;
    this.#parkedCalls = await readParked(store.log, this.starts);
    for (const bundle of bundles) await this.#add(bundle);
  }
}
