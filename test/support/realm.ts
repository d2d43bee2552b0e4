import { join } from 'node:path';
import { errorOf, isFailure, type Reply, resultOf } from '../../src/base/reply.js';
import { encodeArguments } from '../../src/base/remote.js';
import { buildBundle } from '../../src/realm/bundle/build.js';
import type { Program } from '../../src/realm/bundle/bundle.js';
import { buildPrelude } from '../../src/realm/bundle/prelude.js';
import { RandomStream } from '../../src/realm/outside/random.js';
import { type Description, type Host, Realm } from '../../src/realm/outside/realm.js';
import { catchServiceRejections } from '../../src/realm/outside/threads.js';
import { project } from './files.js';

export const ORIGIN = Date.UTC(2030, 0, 2, 3, 4, 5, 6);

/** Builds `service.ts`, with any other files beside it. */
export async function programOf(source: string, files: Record<string, string> = {}): Promise<Program> {
  let remove!: () => void;
  const file = join(
    project({ 'service.ts': source, ...files }, (cleanUp) => (remove = cleanUp)),
    'service.ts',
  );
  return { prelude: await buildPrelude(), bundle: await buildBundle(file).finally(remove) };
}

type Timers = Map<number, { dueAt: number; delayMs: number; repeats: boolean; isData: boolean }>;
type Start = { time: number; ids: number; offset: number };
/** `start` is where the bootstrap began, if that was at an upgrade. */
export type Saved = Start & { state: Uint8Array; timers: Timers; start?: Start };

/** A realm with no scheduler or log round it: one call at a time, with time jumping to the next timer. */
export class Solo {
  time = ORIGIN;
  printed: string[] = [];
  rejections: unknown[] = [];
  warnings: readonly string[] = [];
  description: Description;
  #ids = 0;
  #threads = 0;
  #timers: Timers = new Map();
  #signalled: number[] = [];
  #replies = new Map<number, Reply>();
  #random: RandomStream;
  #realm: Realm;
  #start: Start | undefined;

  /** With `saved`, it runs the bootstrap and then restores that. With `old`, its bootstrap follows on from that realm. */
  constructor(
    readonly program: Program,
    readonly seed = 1,
    saved?: Saved,
    old?: Solo,
  ) {
    catchServiceRejections();
    this.#random = new RandomStream(new Uint8Array(32).fill(seed));
    this.#start = old ? { time: old.time, ids: old.#ids, offset: old.#random.offset } : saved?.start;
    if (this.#start) ({ time: this.time, ids: this.#ids, offset: this.#random.offset } = this.#start);
    this.#realm = new Realm(program, this.#host(), (reason) => this.rejections.push(reason));
    const reply = this.#run((thread) => this.#realm.boot(thread));
    if (isFailure(reply)) throw errorOf(reply);
    this.description = this.#realm.seal();
    if (!saved) return;
    this.time = saved.time;
    this.#realm.restore(saved.state);
    this.#ids = saved.ids;
    this.#random.offset = saved.offset;
    this.#timers = structuredClone(saved.timers);
  }

  /** The result, or a thrown CallError whose cause is what the service threw. */
  call(method: string, ...args: unknown[]) {
    return resultOf(this.#run((thread) => this.#realm.invoke(thread, method, encodeArguments(args))));
  }

  advance(ms: number) {
    const until = this.time + ms;
    while (this.#step(until));
    this.time = until;
  }

  /** Throws the refusal, if there is one. Like a real checkpoint, it waits up to a second for other timers. */
  save(): Saved {
    const until = this.time + 1000;
    while ([...this.#timers.values()].some((timer) => !timer.isData) && this.#step(until));
    const captured = this.#realm.capture();
    if ('refused' in captured) throw new Error(captured.refused);
    const state = new Uint8Array(captured.state);
    return {
      state,
      start: this.#start,
      time: this.time,
      ids: this.#ids,
      offset: this.#random.offset,
      timers: structuredClone(this.#timers),
    };
  }

  /** A realm of other code that has taken over this one's state. */
  upgraded(program: Program) {
    const next = new Solo(program, this.seed, undefined, this);
    const { timers, cancelled, warnings } = next.#realm.inherit(this.#realm);
    for (const id of cancelled) next.#timers.delete(id);
    for (const id of timers) next.#timers.set(id, { ...this.#timers.get(id)! });
    next.warnings = warnings;
    return next;
  }

  health() {
    return this.#realm.health();
  }

  /** Brings `backup` up to date through `getUpdate` and `setUpdate`. Throws the refusal, if there is one. */
  update(backup: Solo) {
    const captured = this.#realm.captureUpdate();
    if ('refused' in captured) throw new Error(captured.refused);
    backup.#realm.applyUpdate(new Uint8Array(captured.state));
    backup.time = this.time;
    backup.#ids = this.#ids;
    backup.#random.offset = this.#random.offset;
    backup.#timers = structuredClone(this.#timers);
  }

  /** Another realm, restored from a checkpoint of this one. */
  restored() {
    return new Solo(this.program, this.seed, this.save());
  }

  #run(start: (thread: number) => void) {
    const thread = ++this.#threads;
    start(thread);
    for (let steps = 0; !this.#replies.has(thread); steps++) {
      if (steps > 100_000 || !this.#step(Infinity)) throw new Error('the operation never finishes');
    }
    return this.#replies.get(thread)!;
  }

  #step(until: number) {
    const wait = this.#signalled.shift();
    if (wait !== undefined) {
      this.#realm.wake(this.#threads, wait, undefined);
      return true;
    }
    const [next] = [...this.#timers].sort((a, b) => a[1].dueAt - b[1].dueAt);
    if (!next || next[1].dueAt > until) return false;
    const [id, timer] = next;
    this.time = Math.max(this.time, timer.dueAt);
    this.#timers.delete(id);
    if (timer.repeats) this.#timers.set(id, { ...timer, dueAt: this.time + timer.delayMs });
    this.#realm.fireTimer(this.#threads, id, false);
    return true;
  }

  #host(): Host {
    const ignore = () => undefined;
    return {
      now: () => this.time,
      origin: () => ORIGIN,
      random: () => this.#random.float(),
      fillRandom: (bytes) => this.#random.fill(bytes),
      print: (level, text) => this.printed.push(`${level}: ${text}`),
      newId: () => ++this.#ids,
      finish: (thread, reply) => this.#replies.set(thread, reply),
      startTimer: (id, delayMs, repeats, isData) => {
        this.#timers.delete(id);
        this.#timers.set(id, { dueAt: this.time + delayMs, delayMs, repeats, isData });
        return true;
      },
      stopTimer: (id) => this.#timers.delete(id),
      signal: (id) => this.#signalled.push(id),
      startDurableTimer: () => true,
      call: ignore,
      park: ignore,
      answer: ignore,
      wait: ignore,
      hold: ignore,
      unhold: ignore,
    };
  }
}

export async function solo(source: string, files: Record<string, string> = {}) {
  return new Solo(await programOf(source, files));
}
