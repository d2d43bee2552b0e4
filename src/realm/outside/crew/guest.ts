/** One worker, on its own real thread: its realm, and all that the realm takes from its host. */
import { setImmediate } from 'node:timers/promises';
import { failure, isFailure } from '../../../base/reply.js';
import type { Program } from '../../bundle/bundle.js';
import type { CrewResult } from '../../inside/crew.js';
import type { Host } from '../../inside/host.js';
import type { Event } from '../../library/threads/contract.js';
import { locate } from '../locate.js';
import { RandomStream } from '../random.js';
import { Realm } from '../realm.js';
import { BUNDLE_FILENAME } from '../state/code.js';
import type { Baton } from './baton.js';
import { bufferOf, Gateway, inward, memoryOf } from './gateway.js';
import type { Asks, Birth, Notice, Notified, Order, Report, Turn, WorkerTimer } from './orders.js';

/** A slice ends after this many times round a loop, calls of the crew, or looks at the clock. */
const SLICE = { loops: 250_000, calls: 256, looks: 1000 };
const UNLIMITED = 2 ** 30 - 1;
const MAX_TIMERS = 10_000;
const TOO_MANY_TIMERS = `A worker thread may have ${MAX_TIMERS} pending timers. Clear those that it no longer needs.`;
/** Node's code for a module whose top-level `await` never settles. */
const UNSETTLED = 13;
const THREAD = 1;
const FRAME = new RegExp(`${BUNDLE_FILENAME}:(\\d+):(\\d+)`, 'g');
const ONLY_IN_SERVICE = 'is for the service itself, not for its worker threads. Post it a message.';

export class Guest {
  readonly #realm: Realm;
  readonly #gateway = new Gateway((name, args) => this.#call(name, args));
  readonly #random: RandomStream;
  readonly #refuel: (loops: number) => void;
  /** In the order in which they were started. */
  #timers = new Map<number, WorkerTimer>();
  readonly #signalled: number[] = [];
  readonly #rejections: unknown[] = [];
  readonly #notified: Notified[] = [];
  #ids = 0;
  #isLoaded = false;
  #isInTurn = false;
  #used = { calls: 0, looks: 0 };

  constructor(
    private readonly baton: Baton<Report, Order>,
    private readonly program: Program,
    private readonly birth: Birth,
    private turn: Turn,
  ) {
    this.#random = new RandomStream(birth.seed);
    this.#realm = new Realm(program, this.#host(), (reason) => this.#rejections.push(reason), this.#gateway);
    this.#refuel = this.#realm.meterLoops(() => this.#yield(false));
  }

  boot(): Promise<Report> {
    return this.#take(this.turn, () => this.#realm.boot(THREAD));
  }

  handle(turn: Turn, notice: Notice | undefined): Promise<Report> {
    return this.#take(turn, () => {
      if (notice) return this.#realm.withCrew(THREAD, (crew) => crew.deliver(inward(notice) as Event));
      const timer = this.#first() as WorkerTimer;
      this.#timers.delete(timer.id);
      if (timer.periodMs !== undefined)
        this.#timers.set(timer.id, { ...timer, dueAt: turn.clock + timer.periodMs });
      this.#realm.fireTimer(THREAD, timer.id, false);
    });
  }

  seal(): Asks['seal'][1] {
    this.#realm.seal();
    return this.#realm.sharedAtSeal.map(memoryOf);
  }

  capture({ isTrial }: Asks['capture'][0]): Asks['capture'][1] {
    const timers = [...this.#timers.values()];
    const loose = timers.find(({ isData }) => !isData);
    if (loose)
      return { refused: `${loose.label} is pending there. Start a lasting timer as its module loads.` };
    const counters = { ids: this.#ids, randomOffset: this.#random.offset };
    const captured = this.#realm.capture(isTrial);
    [this.#ids, this.#random.offset] = [counters.ids, counters.randomOffset];
    if ('refused' in captured) return captured;
    const saved = { state: new Uint8Array(captured.state), timers, ...counters };
    return { saved, memories: captured.shared.map(({ buffer }) => memoryOf(buffer)) };
  }

  restore({ saved, memories }: Asks['restore'][0]): void {
    this.#realm.restore(saved.state, memories.map(bufferOf));
    this.#timers = new Map(saved.timers.map((timer) => [timer.id, timer]));
    [this.#ids, this.#random.offset] = [saved.ids, saved.randomOffset];
  }

  async #take(turn: Turn, run: () => void): Promise<Report> {
    const realm = this.#realm;
    this.#isInTurn = true;
    this.#begin(turn);
    run();
    for (let id; (id = this.#signalled.shift()) !== undefined;) realm.wake(THREAD, id, undefined);
    // Node finds the rejections that nothing has handled as this thread goes round its own event loop.
    await setImmediate();
    for (const reason of this.#rejections) realm.withCrew(THREAD, (crew) => crew.fail(reason));
    this.#isInTurn = false;
    this.#refuel(UNLIMITED);
    const [isHeld, exitCode, ...listening] = realm.withCrew(THREAD, (crew) => crew.status());
    if (!isHeld)
      return this.#withNotified({ kind: 'finished', code: exitCode ?? (this.#isLoaded ? 0 : UNSETTLED) });
    const isBusy = [...this.#timers.values()].some(({ isData }) => !isData);
    const dueAt = this.#first()?.dueAt ?? Infinity;
    return this.#withNotified({ kind: 'rest', rest: { listening, dueAt, isBusy, isLoaded: this.#isLoaded } });
  }

  #begin(turn: Turn): void {
    [this.turn, this.#used] = [turn, { calls: 0, looks: 0 }];
    this.#refuel(SLICE.loops);
  }

  #first(): WorkerTimer | undefined {
    let first: WorkerTimer | undefined;
    for (const timer of this.#timers.values()) if (timer.dueAt < (first?.dueAt ?? Infinity)) first = timer;
    return first;
  }

  /** Stands still, with the worker's code on the stack, until the crew lets that go on. */
  #tell(report: Report): CrewResult {
    let order = this.baton.pass(this.#withNotified(report));
    while (order.kind !== 'resume') order = this.baton.pass({ kind: 'answer', answer: this.#where() });
    this.turn = order.turn;
    return order.result;
  }

  #where(): string {
    for (const [, line, column] of (new Error().stack ?? '').matchAll(FRAME)) {
      const place = locate(this.program.bundle, Number(line), Number(column));
      if (place !== undefined) return place.replace(/:\d+$/, '');
    }
    return 'an unknown place';
  }

  #yield(sleeps: boolean): void {
    if (!this.#isInTurn) return this.#refuel(UNLIMITED);
    this.#gateway.guard(() => {
      this.#tell({ kind: 'yield', sleeps });
      this.#begin(this.turn);
    });
  }

  #spend(): void {
    if (++this.#used.calls >= SLICE.calls) this.#refuel(0);
  }

  #call(name: string, args: readonly unknown[]): CrewResult {
    const { thread, port, packet } = this.birth;
    if (name === 'identity') return { value: [thread, port, ...packet] };
    if (!this.#isInTurn) return { refusal: 'Error', message: 'No thread runs while a checkpoint is taken.' };
    if (name === 'notify' && this.turn.waits)
      return { value: this.#notify(this.turn.waits, args as Notified) };
    const result = this.#tell({ kind: 'call', name, args });
    if (name === 'wait') this.#begin(this.turn);
    else this.#spend();
    return result;
  }

  /** Nobody else runs before the next report, so the crew need not hear of it sooner. */
  #notify(waits: readonly string[], [place, most]: Notified): number {
    const here = waits.filter((each) => each === place);
    const count = Math.min(here.length, most);
    if (count <= 0) return 0;
    this.turn = { ...this.turn, waits: [...waits.filter((each) => each !== place), ...here.slice(count)] };
    this.#notified.push([place, count]);
    return count;
  }

  #withNotified(report: Report): Report {
    return this.#notified.length === 0 ? report : { ...report, notified: this.#notified.splice(0) };
  }

  #host(): Host {
    const ignore = (): undefined => undefined;
    const refuse = (what: string) => (): never => {
      throw this.#realm.errorWith(`${what} ${ONLY_IN_SERVICE}`);
    };
    return {
      now: () => {
        if (++this.#used.looks >= SLICE.looks) this.#yield(true);
        return this.turn.now;
      },
      origin: () => this.birth.origin,
      random: () => this.#random.float(),
      fillRandom: (bytes) => this.#random.fill(bytes),
      newId: () => ++this.#ids,
      print: (level, text) => {
        if (!this.#isInTurn) return;
        this.#gateway.guard(() => this.#tell({ kind: 'print', level, text }));
        this.#spend();
      },
      finish: (_, reply) => void (this.#isLoaded = !isFailure(reply)),
      startTimer: (id, delayMs, repeats, isData, label) => {
        if (!this.#timers.delete(id) && this.#timers.size >= MAX_TIMERS)
          throw this.#realm.errorWith(TOO_MANY_TIMERS, 'RangeError');
        const periodMs = repeats ? delayMs : undefined;
        this.#timers.set(id, { id, dueAt: this.turn.clock + delayMs, periodMs, isData, label });
        return true;
      },
      stopTimer: (id) => this.#timers.delete(id),
      ownTimers: () => '[]',
      signal: (id) => void this.#signalled.push(id),
      ...{ wait: ignore, hold: ignore, unhold: ignore, park: ignore, answer: ignore },
      startDurableTimer: refuse('schedule()'),
      publish: refuse('publish()'),
      call: () => failure('bad-request', `Calling another group, fetch or an effect ${ONLY_IN_SERVICE}`),
    };
  }
}
