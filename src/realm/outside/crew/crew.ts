/**
 * Decides which of a service's threads runs. Each worker has a real thread, because `Atomics.wait` needs a stack of its
 * own, but only one runs at a time. The workers take turns in the order of their ids, and a turn lasts until the worker
 * blocks or has gone round its loops a fixed number of times. So nothing depends on how the host schedules them.
 *
 * The order and the numbers in this folder are part of the log format.
 */
import { listOf, quote } from '../../../base/text.js';
import type { Program } from '../../bundle/bundle.js';
import type { CrewPort, CrewResult } from '../../inside/crew.js';
import type { Host } from '../../inside/host.js';
import type { WaitResult } from '../../library/threads/contract.js';
import { type Actor, Actors, MAIN } from './actors.js';
import { Hand } from './hands.js';
import { type Notice, type Packet, Refused, type Report, type Turn } from './orders.js';

/** After this many slices, the log gets to move on. In the service's own wait, either of these takes 1 ms. */
const SLICES_EACH_TICK = 16;
const TURNS_EACH_TICK = 1000;
const MAX_SLICES = 4096;
const MAX_BUSY_MS = 30_000;
/** These two as a user sees them, with the size of a slice in guest.ts. */
const SPINNING_LIMIT = 'The limit is a billion rounds of its loops, a million messages, or 30 s.';
/** A longer gap between two slices is an outage. */
const MAX_GAP_MS = 1500;
/** How much time the service's own `Atomics.wait`, if it has no time-out, skips in waiting for the workers' timers. */
const MAX_SKIPPED_MS = 60_000;
const MAX_NAMED = 8;
const MAX_LISTED_WAITS = 128;

/** Beside its workers and their mail, all that a crew remembers. */
export interface Course {
  /** The worker that had the last turn. */
  last: number;
  /** How far the clock of the workers' timers is ahead of logical time. */
  skewMs: number;
  /** Slices since the log last moved on. */
  slices: number;
  /** The realm's timer that gives the next turns. */
  timer: number;
}

export class Crew {
  readonly actors = new Actors();
  course: Course = { last: MAIN, skewMs: 0, slices: 0, timer: 0 };
  #now = 0;

  /** `operation` gives the logical thread that is running. */
  constructor(
    private readonly program: Program,
    private readonly host: Host,
    private readonly operation: () => number,
  ) {}

  /** For the service's own realm. */
  readonly port: CrewPort = (name, args) => this.#call(undefined, name, args);

  /** For an operation that is given up: says what any worker was doing, and ends those that it started. */
  abandon(operation: number): { readonly story: string; readonly forgotten: number[] } {
    const { actors } = this;
    const story = this.story();
    for (const actor of [...actors.live.values()]) {
      if (actor.operation !== operation) continue;
      this.#fail(
        actor,
        'ERR_WORKER_ABANDONED',
        'has been ended, because the call that started it was given up.',
      );
    }
    const waits = [...actors.waiters].filter(
      (each) => each.operation === operation && actors.waiters.delete(each),
    );
    return { story, forgotten: waits.map(({ id = 0 }) => id) };
  }

  /** The log leaves out the step that was due, because it hung. Its cause has to go, or the next step would hang too. */
  skip(listening: readonly number[]): Notice | undefined {
    const { notice, actor } = this.#takeDue(listening);
    if (actor)
      this.#fail(
        actor,
        'ERR_WORKER_SPINNING',
        'ran for too long without blocking, or took too much memory or stack, so it has been ended.',
      );
    return notice;
  }

  /** What a worker is doing, to follow its name. Undefined if it is at rest. */
  doing({ id, activity, hand }: Actor): string | undefined {
    if (activity.kind === 'resting') {
      const isWaiting = [...this.actors.waiters].some(({ thread }) => thread === id);
      return isWaiting ? 'waits in Atomics.waitAsync' : undefined;
    }
    if (hand === undefined) return 'has not begun';
    return `${activity.kind === 'waiting' ? 'waits' : 'is running'} at ${hand.ask('where', null)}`;
  }

  get #clock(): number {
    return this.#now + this.course.skewMs;
  }

  get #turn(): Turn {
    const { waiters } = this.actors;
    const waits = waiters.size > MAX_LISTED_WAITS ? undefined : [...waiters].map(({ place }) => place);
    return { now: this.#now, clock: this.#clock, waits };
  }

  /** When the next timer or time-out of any thread is due. */
  get #dueAt(): number {
    let dueAt = Infinity;
    for (const waiter of this.actors.waiters) dueAt = Math.min(dueAt, waiter.dueAt);
    for (const { activity } of this.actors.live.values())
      if (activity.kind === 'resting') dueAt = Math.min(dueAt, activity.rest.dueAt);
    return dueAt;
  }

  /** What the workers that are not at rest are doing, if there are any. */
  story(): string {
    const busy = [...this.actors.live.values()].flatMap((actor) => {
      const doing = this.doing(actor);
      return doing === undefined ? [] : `${actor.name} ${doing}`;
    });
    if (busy.length === 0) return '';
    const named = busy.length > MAX_NAMED ? [...busy.slice(0, MAX_NAMED), 'and more'] : busy;
    const isStuck = this.#dueAt === Infinity && this.#next() === undefined;
    return `${isStuck ? 'Deadlock: no thread can run' : 'Meanwhile'}: ${named.join('; ')}.`;
  }

  #call(caller: Actor | undefined, name: string, args: readonly unknown[]): CrewResult {
    try {
      return { value: this.#carryOut(caller, name, args) };
    } catch (error) {
      if (!(error instanceof Refused)) throw error;
      return { refusal: error.type, message: error.message };
    }
  }

  #carryOut(caller: Actor | undefined, name: string, args: readonly unknown[]): unknown {
    const { actors, course } = this;
    const { mail } = actors;
    const thread = caller?.id ?? MAIN;
    const [first, ...packet] = args as [number, ...Packet];
    const [place, amount] = args as [string, number];
    switch (name) {
      case 'identity':
        return undefined;
      case 'channel':
        return mail.channel(thread, thread);
      case 'post':
        mail.post(first, packet);
        return undefined;
      case 'receive':
        return mail.receive(first);
      case 'close':
        mail.close(first);
        return undefined;
      case 'spawn':
        return this.#spawn(caller, args as [string, Uint8Array, ...Packet]);
      case 'terminate':
        for (const actor of [...actors.live.values()]) if (actor.port === first) actors.end(actor, 1);
        return undefined;
      case 'exit':
        if (caller) actors.end(caller, first, args.length > 1 ? packet : undefined);
        return undefined;
      case 'notify':
        return actors.notify(place, amount);
      case 'wait':
        if (caller === undefined) return this.#waitInMain(place, amount);
        return void actors.wait({ thread, place, dueAt: this.#clock + amount });
      case 'waitAsync': {
        if (caller === undefined) this.#look();
        const operation = caller ? undefined : this.operation();
        return actors.wait({ thread, place, dueAt: this.#clock + amount, id: ++mail.lastId, operation }).id;
      }
      case 'next':
        return this.#step(args as number[]);
      case 'plan':
        return this.#plan(args as number[]);
      case 'timer': {
        const { timer } = course;
        course.timer = first;
        return timer;
      }
      default:
        throw new Refused(
          `This service was built by a newer Lockstep, which has ${name}(). Upgrade Lockstep.`,
        );
    }
  }

  #spawn(caller: Actor | undefined, [script, seed, ...packet]: [string, Uint8Array, ...Packet]): number[] {
    const scripts = this.program.bundle.threads ?? {};
    const bundle = Object.hasOwn(scripts, script) ? scripts[script] : undefined;
    if (typeof bundle === 'string') throw new Refused(bundle);
    if (bundle === undefined) {
      const advice = "Name its file in full, as in new Worker(new URL('./sum.js', import.meta.url)).";
      const known = Object.keys(scripts).length > 0 ? ` There are: ${listOf(Object.keys(scripts))}.` : '';
      throw new Refused(`The service was built without the script ${quote(script)}. ${advice}${known}`);
    }
    const given = { packet, seed, origin: this.host.origin() };
    const { id, port } = this.actors.add(
      caller?.id ?? MAIN,
      caller?.operation ?? this.operation(),
      bundle,
      given,
    );
    return [id, port];
  }

  #look(): void {
    this.#now = this.host.now();
    this.actors.expire(this.#clock);
  }

  /** The next worker after the last that can run. */
  #next(): Actor | undefined {
    let first: Actor | undefined;
    for (const actor of this.actors.live.values()) {
      if (!this.#canRun(actor)) continue;
      if (actor.id > this.course.last) return actor;
      first ??= actor;
    }
    return first;
  }

  #canRun({ id, activity }: Actor): boolean {
    if (activity.kind !== 'resting') return activity.kind !== 'waiting';
    return activity.rest.dueAt <= this.#clock || this.actors.mail.has(id, activity.rest.listening);
  }

  /** A step does one thing, so that `skip` can tell what that was. */
  #takeDue(listening: readonly number[]): { notice?: Notice; actor?: Actor } {
    this.#look();
    const notice = this.actors.mail.take(MAIN, listening);
    return notice ? { notice } : { actor: this.#next() };
  }

  #step(listening: readonly number[]): Notice | undefined {
    const { notice, actor } = this.#takeDue(listening);
    if (actor) this.#give(actor);
    return notice;
  }

  #plan(listening: readonly number[]): [delayMs: number, isBusy: boolean, canRun: boolean] {
    const { actors, course } = this;
    this.#look();
    if (actors.mail.has(MAIN, listening)) return [0, true, true];
    if (this.#next() !== undefined) {
      if (course.slices < SLICES_EACH_TICK) return [0, true, true];
      course.slices = 0;
      return [1, true, true];
    }
    const isBusy =
      [...actors.live.values()].some(({ activity }) => activity.kind === 'resting' && activity.rest.isBusy) ||
      [...actors.waiters].some(({ dueAt }) => dueAt < Infinity);
    return [this.#dueAt - this.#clock, isBusy, false];
  }

  /** Logical time can't pass in the middle of a step, so when no thread can run, the earliest time-out comes at once. */
  #waitInMain(place: string, timeoutMs: number): WaitResult {
    const { actors, course } = this;
    this.#look();
    const lastAt = this.#clock + (timeoutMs === Infinity ? MAX_SKIPPED_MS : timeoutMs);
    const waiter = actors.wait({ thread: MAIN, place, dueAt: this.#clock + timeoutMs });
    const pass = (ms: number): void => {
      [course.skewMs, course.slices] = [course.skewMs + ms, 0];
      actors.expire(this.#clock);
    };
    for (let turns = 1; actors.waiters.has(waiter); turns++) {
      const actor = this.#next();
      if (actor) {
        this.#give(actor);
        if (course.slices >= SLICES_EACH_TICK || turns % TURNS_EACH_TICK === 0) pass(1);
      } else if (this.#dueAt <= lastAt) pass(this.#dueAt - this.#clock);
      else {
        actors.waiters.delete(waiter);
        const story = this.story().replace(/^Deadlock: n/, 'N');
        const limit =
          this.#dueAt < Infinity ? ` within ${MAX_SKIPPED_MS} ms, the limit for one with no time-out` : '';
        throw new Refused(
          `Deadlock: nothing will end this Atomics.wait${limit}. ${story}`.trim(),
          'DeadlockError',
        );
      }
    }
    return actors.mainResult as WaitResult;
  }

  /** Gives a worker one turn. */
  #give(actor: Actor): void {
    this.course.last = actor.id;
    let report = this.#heed(this.#begin(actor));
    while (report.kind === 'call' || report.kind === 'print') {
      if (report.kind === 'print') this.host.print(report.level, report.text);
      const result =
        report.kind === 'call' ? this.#call(actor, report.name, report.args) : { value: undefined };
      if (actor.activity.kind !== 'running') break;
      report = this.#heed((actor.hand as Hand).give({ kind: 'resume', turn: this.#turn, result }));
    }
    if (report.kind === 'yield') return this.#yielded(actor, report.sleeps);
    actor.streak = undefined;
    if (report.kind === 'rest' || report.kind === 'finished') {
      const rest = { listening: [], dueAt: Infinity, isBusy: false, isLoaded: true };
      actor.activity = { kind: 'resting', rest: report.kind === 'rest' ? report.rest : rest };
    }
    if (report.kind === 'finished') this.actors.end(actor, report.code);
  }

  #heed(report: Report): Report {
    for (const [place, count] of report.notified ?? []) this.actors.notify(place, count);
    return report;
  }

  #begin(actor: Actor): Report {
    const { actors } = this;
    const { id, activity, bundle } = actor;
    const turn = this.#turn;
    actor.activity = { kind: 'running' };
    if (activity.kind === 'new') {
      actors.mail.tell(actor.port, 'online', ['']);
      const program = { prelude: this.program.prelude, bundle };
      return actors.employ(actor, Hand.for(bundle)).start(program, activity.birth, turn);
    }
    const hand = actor.hand as Hand;
    if (activity.kind === 'ready') return hand.give({ kind: 'resume', turn, result: activity.result });
    const { dueAt, listening } = (activity as Extract<typeof activity, { kind: 'resting' }>).rest;
    // Messages go first while there are any, unless a timer is late, so that neither can starve the other.
    return hand.give({
      kind: 'event',
      turn,
      notice: dueAt < turn.clock ? undefined : actors.mail.take(id, listening),
    });
  }

  #yielded(actor: Actor, sleeps: boolean): void {
    const streak = (actor.streak ??= { slices: 0, busyMs: 0, at: this.#clock });
    if (!sleeps) streak.slices++;
    streak.busyMs += Math.min(this.#clock - streak.at, MAX_GAP_MS);
    streak.at = this.#clock;
    this.course.slices++;
    if (streak.slices >= MAX_SLICES || streak.busyMs >= MAX_BUSY_MS) return this.#endSpinning(actor);
    if (sleeps) this.actors.wait({ thread: actor.id, place: '', dueAt: this.#clock + 1 });
    else actor.activity = { kind: 'ready', result: { value: undefined } };
  }

  #endSpinning(actor: Actor): void {
    const what = `is spinning: it has run on and on at ${actor.hand?.ask('where', null) ?? ''} without blocking`;
    const advice = 'Wait with Atomics.wait or for a message, and give long computations to piscina.';
    this.#fail(actor, 'ERR_WORKER_SPINNING', `${what}, so it has been ended. ${SPINNING_LIMIT} ${advice}`);
  }

  /** Its `Worker` gets an error, packed as the stand-in packs one that a worker throws. */
  #fail(actor: Actor, code: string, what: string): void {
    const message = `The ${actor.name} ${what}`;
    const error = ['Error', 'Error', message, `Error: ${message}`];
    this.actors.end(actor, 1, [
      JSON.stringify(['Object', 'thrown', error, 'fields', ['Object', 'code', code]]),
    ]);
  }
}
