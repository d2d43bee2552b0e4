import { assert } from '../base/assert.js';
import { MAX_TIMERS } from '../base/limits.js';
import type { Reply } from '../base/reply.js';
import { ancestryFrom, ancestorsIn } from './ancestry.js';
import { isHopeless, isQuiescent, lasting, nameBlockers, type Suspended } from './blockers.js';
import type { Decision, Probe, Request } from './decisions.js';
import { type Candidate, Lanes } from './lanes.js';
import { Locks } from './locks.js';
import type { Call, Content, Lane, Message, Owner, Thread, Timer, Wait } from './model.js';
import type { Rules } from './policies.js';
import { FIRST_PROBE_MS, followProbe, startProbes, type WaitGraph } from './probes.js';
import { Referee, type Verdict } from './referee.js';
import { Requests } from './requests.js';
import { saveTimer, type SchedulerSnapshot } from './snapshot.js';
import { Threads } from './threads.js';
import { Timers } from './timers.js';
import type { Waiting } from './waits.js';
import { Watchdog } from './watchdog.js';

/** Past this many an entry, immediates wait a millisecond, so a loop of them lets time and the log move on. */
const MAX_IMMEDIATES = 1000;

/**
 * Decides what runs next. It is a pure state machine. Feed it one entry, then carry out decisions until `next`
 * has none. While a decision is carried out, report what the service does, each time with the running thread.
 */
export class Scheduler {
  #now: number;
  #holdMs = 0;
  #orders = 0;
  #immediates = 0;
  #probeAt = Infinity;
  /** The uptime at which the pending checkpoint is given up. */
  #holdUntil: number | undefined;
  /** The request that runs next, if it has not been queued. */
  #first: { readonly lane: Lane; readonly request: Request } | undefined;
  #last = { method: '', label: '()' };
  /** Decided already, last first. */
  readonly #decided: Decision[] = [];
  readonly #calls = new Map<number, Call>();
  readonly #requests = new Requests();
  readonly #timers = new Timers();
  readonly #locks = new Locks();
  readonly #watchdog = new Watchdog();
  readonly #lanes: Lanes;
  readonly #threads: Threads;
  readonly #referee: Referee;
  readonly #graph: WaitGraph;
  readonly #suspended: Suspended;

  constructor(group: string, now: number) {
    this.#now = now;
    this.#lanes = new Lanes(group, this.#locks);
    this.#threads = new Threads(this.#lanes, this.#watchdog);
    const hasEvents = (): boolean => this.#timers.callbacks + this.#calls.size > 0;
    this.#referee = new Referee(this.#threads.live, this.#lanes, this.#locks, this.#watchdog, hasEvents);
    this.#graph = { group, lanes: this.#lanes, locks: this.#locks, calls: this.#calls };
    this.#suspended = {
      threads: this.#threads.live,
      calls: this.#calls,
      waits: this.#locks.waits,
      timers: this.#timers.suspended,
    };
  }

  get now(): number {
    return this.#now;
  }

  get isFull(): boolean {
    return this.#requests.isFull;
  }

  get isQuiescent(): boolean {
    return isQuiescent(this.#suspended);
  }

  /** Whether no operation is under way. */
  get isIdle(): boolean {
    return this.#threads.live.size === 0;
  }

  /** What keeps it from being quiescent. */
  get blockers(): string[] {
    return nameBlockers(this.#suspended);
  }

  /** The timers that calls have left behind, and that a checkpoint would wait for in vain. */
  get lastingBlockers(): string[] {
    return nameBlockers(lasting(this.#suspended, this.#now + this.#holdMs));
  }

  /** For `describeWaits`. */
  get waiting(): Waiting {
    return {
      ...{ threads: this.#threads.live, calls: this.#calls, requests: this.#requests, lanes: this.#lanes },
      ...{ locks: this.#locks, timers: this.#timers, now: this.#now, uptime: this.#watchdog.uptime },
      isHolding: this.#holdUntil !== undefined,
    };
  }

  /** The methods that durable timers will call. */
  get scheduled(): string[] {
    return this.#timers.all().flatMap(({ action }) => (action.kind === 'durable' ? action.method : []));
  }

  /** The time by which an entry has to come, even if nobody calls. Infinity if there is no need. */
  get wakeAt(): number {
    const watchAt =
      this.#now + this.#watchdog.delayMs(this.#threads.live.size > 0, this.#holdUntil ?? Infinity);
    return Math.min(this.#timers.nextDueAt, watchAt, this.#isContended ? this.#probeAt : Infinity);
  }

  get #isContended(): boolean {
    return this.#calls.size > 0 && this.#requests.awaited + this.#locks.waits.size > 0;
  }

  /** Makes the thread of the bootstrap, which runs alone until `open`. */
  boot(): number {
    return this.#threads.begin(this.#lanes.laneFor(undefined), undefined, 'onStart()').id;
  }

  /** Ends the bootstrap. Returns the requests that came meanwhile, to be queued again with their keys. */
  open(bootstrap: number, rules: Rules): Request[] {
    const early = [...this.#requests.queued.values()].map(({ request }) => this.#withdraw(request));
    this.#holdMs = rules.checkpointHoldMs;
    this.#watchdog.timeoutMs = rules.operationTimeoutMs;
    this.#lanes.open(rules.policy);
    this.finish(bootstrap);
    return early;
  }

  // Entries

  /** Call this first for each entry. Time never goes back. */
  advance(time: number): void {
    this.#immediates = 0;
    if (time <= this.#now) return;
    this.#watchdog.advance(time - this.#now);
    this.#now = time;
    for (let timer; (timer = this.#timers.takeDue(time));) this.#queueTimer(timer, ++this.#orders);
  }

  /** As `request`, for one that `next` follows at once. If nothing else could go first, it is spared the queues. */
  requestLast(request: Request): void {
    const lane = this.#lanes.laneFor(request.key);
    const order = ++this.#orders;
    if (this.#holdUntil === undefined && this.#lanes.isClearFor(lane)) this.#first = { lane, request };
    else this.request(request, order, lane);
  }

  request(request: Request, order = ++this.#orders, lane = this.#lanes.laneFor(request.key)): void {
    const message: Message = { order, content: { kind: 'request', request }, isQueued: true };
    this.#requests.add({ request, lane, message });
    this.#lanes.addRequest(lane, message, ancestorsIn(this.#graph.group, this.#threads.live, request));
  }

  reply(id: number, reply: Reply): void {
    const call = this.#calls.get(id);
    assert(call, 'a reply answers a pending call');
    this.#calls.delete(id);
    this.#queue(call, ++this.#orders, { kind: 'reply', call, reply });
  }

  probe(probe: Probe): void {
    const target = this.#requests.find(probe.group, probe.call);
    const cycle = target && followProbe(this.#graph, probe, target, this.#now, this.#decided);
    if (cycle === undefined) return;
    const { edge } = cycle;
    const deadlock = `Deadlock: ${cycle.story}.`;
    if (edge.kind === 'lock') {
      this.#referee.condemn(edge.wait, deadlock);
    } else if (edge.kind === 'pool') {
      // Nothing need fail here: a few threads more than the pool allows get every such cycle moving.
      for (const queued of this.#requests.queued.values())
        if (queued.request.caller) this.#lanes.exempt(queued);
    } else if (!this.#lanes.isOpen) {
      // A refusal would fail a start, and each later one. So the call runs, as if the bootstrap had made it.
      this.#lanes.adopt(edge.queued);
    } else {
      this.#decided.push({
        kind: 'refuse',
        position: this.#withdraw(edge.queued.request).position,
        deadlock,
      });
    }
  }

  /** Holds back new operations until a checkpoint can be taken, or is given up. */
  mark(): void {
    this.#holdUntil ??= this.#watchdog.uptime + this.#holdMs;
  }

  // What the service does

  /** Ends an operation, and returns its thread unless that was abandoned before. */
  finish(id: number): Pick<Thread, 'request' | 'label'> | undefined {
    const thread = this.#threads.live.get(id);
    if (thread) this.#threads.end(thread);
    if (thread?.request) this.#requests.end(thread.request);
    return thread;
  }

  /** Starts a timer, or starts it again. Returns false at the limit. */
  startTimer(running: number, id: number, dueAt: number, label: string, action: Timer['action']): boolean {
    if (!this.stopTimer(id) && this.#timers.size >= MAX_TIMERS) return false;
    const { thread, key: own } = this.#threads.ownerFor(running);
    const key = action.kind === 'callback' && action.role === 'workers' ? undefined : own;
    if (dueAt <= this.#now) dueAt = this.#immediates++ < MAX_IMMEDIATES ? this.#now : this.#now + 1;
    const owner = action.kind === 'durable' ? undefined : thread;
    this.#arm({ id, dueAt, sequence: ++this.#orders, label, action, thread: owner, key, message: undefined });
    return true;
  }

  stopTimer(id: number): boolean {
    const timer = this.#timers.remove(id);
    if (timer?.message) timer.message.isQueued = false;
    if (timer?.thread?.isLive) this.#changed(timer.thread);
    return timer !== undefined;
  }

  suspendedBy(running: number): number[] {
    // Not `ownerFor`: the thread that has resumed an ended one is another call's.
    const thread = this.#threads.live.get(running);
    const isHolder = [...this.#locks.holds.values()].some((hold) => hold.thread === thread);
    return thread === undefined || isHolder ? [] : this.#timers.suspendedBy(thread);
  }

  stopDurableTimers(): void {
    for (const { id, action } of this.#timers.all()) if (action.kind === 'durable') this.stopTimer(id);
  }

  /** The ancestry that a call made now would carry. */
  ancestry(running: number): readonly string[] {
    const { thread } = this.#threads.ownerFor(running);
    if (!thread?.isLive) return [];
    return ancestryFrom(this.#graph.group, thread);
  }

  /** That of the request for which this thread runs. */
  positionOf(running: number): number | undefined {
    return this.#threads.ownerFor(running).thread?.request?.position;
  }

  startCall(running: number, id: number, group: string, label: string): void {
    const { thread, key } = this.#threads.ownerFor(running);
    const probeAt = this.#now + FIRST_PROBE_MS;
    this.#calls.set(id, { id, group, label, thread, key, startedAt: this.#now, probeAt });
    this.#probeAt = Math.min(this.#probeAt, probeAt);
    if (thread) thread.calls++;
  }

  wait(running: number, id: number, lock: number, label: string): void {
    const { thread, key } = this.#threads.ownerFor(running);
    this.#locks.addWait({ id, lock, label, thread, key, isOver: false });
    if (thread?.isLive) this.#changed(thread);
  }

  signal(id: number, owns: boolean): void {
    const wait = this.#locks.waits.get(id);
    assert(wait, 'a signal is for a pending wait');
    if (owns) this.#locks.hold(id, wait.lock, wait.thread);
    wait.isOver = true;
    this.#queue(wait, id - Number.MAX_SAFE_INTEGER, { kind: 'wake', wait });
  }

  hold(running: number, id: number, lock: number): void {
    this.#locks.hold(id, lock, this.#threads.ownerFor(running).thread);
  }

  unhold(id: number): void {
    this.#locks.unhold(id);
  }

  // Decisions

  /** Call this only when every thread is blocked. */
  next(): Decision | undefined {
    if (this.#first) return this.#invoke(this.#first.lane, this.#first.request);
    const blocked = this.#threads.block();
    if (blocked) this.#changed(blocked);
    const decided = this.#decided.pop() ?? this.#carryOut(this.#referee.deadlock());
    if (decided) return decided;
    const candidate = this.#lanes.pick(this.#holdUntil === undefined);
    return candidate
      ? this.#deliver(candidate)
      : (this.#carryOut(this.#referee.overdue()) ?? this.#endHold() ?? this.#sendProbes());
  }

  #deliver({ lane, message: { content } }: Candidate): Decision {
    switch (content.kind) {
      case 'request':
        return this.#invoke(lane, content.request);
      case 'timer': {
        const { timer } = content;
        const { id, action } = timer;
        this.#timers.remove(id);
        if (action.kind === 'durable') {
          const thread = this.#threads.begin(lane, timer.key, timer.label);
          return {
            kind: 'invoke',
            thread: thread.id,
            method: action.method,
            args: action.args,
            cause: id,
          };
        }
        if (action.periodMs !== undefined) {
          this.#arm({
            ...timer,
            dueAt: this.#now + action.periodMs,
            sequence: ++this.#orders,
            message: undefined,
          });
        }
        return { kind: 'timer', id, ...this.#threads.forTimer(lane, timer) };
      }
      case 'reply': {
        const { call, reply } = content;
        if (call.thread) call.thread.calls--;
        return { kind: 'reply', thread: this.#threads.resume(lane, call).id, id: call.id, reply };
      }
      case 'wake':
        return this.#wake(content.wait, lane, undefined);
    }
  }

  #invoke(lane: Lane, request: Request): Decision {
    const { key, method, args } = request;
    if (method !== this.#last.method) this.#last = { method, label: `${method}()` };
    const thread = this.#threads.begin(lane, key, this.#last.label, request);
    this.#first = undefined;
    this.#requests.take(request, thread);
    return { kind: 'invoke', thread: thread.id, method, args, cause: request };
  }

  #wake(wait: Wait, lane: Lane, deadlock: string | undefined): Decision {
    this.#locks.removeWait(wait);
    return { kind: 'wake', thread: this.#threads.resume(lane, wait).id, id: wait.id, deadlock };
  }

  #carryOut(verdict: Verdict | undefined): Decision | undefined {
    if (verdict === undefined) return undefined;
    const { thread, wait, reason } = verdict;
    if (wait) return this.#wake(wait, thread.lane, reason);
    const limit = this.#timers.limitOf(thread);
    if (limit) {
      this.stopTimer(limit.id);
      this.#watchdog.reprieve(thread);
      return { kind: 'timer', id: limit.id, ...this.#threads.forTimer(thread.lane, limit) };
    }
    this.finish(thread.id);
    return { kind: 'abandon', thread: thread.id, position: thread.request?.position, reason };
  }

  #endHold(): Decision | undefined {
    if (this.#holdUntil === undefined) return undefined;
    const leftMs = this.#holdUntil - this.#watchdog.uptime;
    const { isQuiescent } = this;
    if (!isQuiescent && leftMs > 0 && !isHopeless(this.#suspended, this.#now + leftMs)) return undefined;
    this.#holdUntil = undefined;
    return isQuiescent ? { kind: 'checkpoint' } : { kind: 'give-up-checkpoint', blockers: this.blockers };
  }

  #sendProbes(): Decision | undefined {
    if (this.#probeAt > this.#now || !this.#isContended) return undefined;
    this.#probeAt = startProbes(this.#graph, this.#now, this.#decided);
    return this.#decided.pop();
  }

  // Checkpoints

  snapshot(): SchedulerSnapshot {
    assert(this.isQuiescent, 'nothing is suspended at a checkpoint');
    return {
      now: this.#now,
      uptime: this.#watchdog.uptime,
      orders: this.#orders,
      threads: this.#threads.lastId,
      immediates: this.#immediates,
      requests: [...this.#requests.queued.values()].map(({ request, message }) => ({
        order: message.order,
        request,
      })),
      timers: this.#timers.all().map(saveTimer),
      holds: [...this.#locks.holds].map(([id, { lock }]) => [id, lock]),
    };
  }

  static restore(group: string, rules: Rules, snapshot: SchedulerSnapshot): Scheduler {
    const scheduler = new Scheduler(group, snapshot.now);
    scheduler.open(0, rules);
    scheduler.#watchdog.uptime = snapshot.uptime;
    scheduler.#orders = snapshot.orders;
    scheduler.#threads.lastId = snapshot.threads;
    scheduler.#immediates = snapshot.immediates;
    for (const { request, order } of snapshot.requests) scheduler.request(request, order);
    for (const { order, ...saved } of snapshot.timers) {
      const timer = { ...saved, thread: undefined, message: undefined };
      scheduler.#timers.add(timer, order !== undefined);
      if (order !== undefined) scheduler.#queueTimer(timer, order);
    }
    for (const [id, lock] of snapshot.holds) scheduler.#locks.hold(id, lock, undefined);
    return scheduler;
  }

  // Messages

  #changed(thread: Thread): void {
    this.#lanes.touch(thread.lane);
    if (thread.hasWaits) this.#referee.suspect(thread);
  }

  #arm(timer: Timer): void {
    const isDue = timer.dueAt <= this.#now;
    this.#timers.add(timer, isDue);
    if (isDue) this.#queueTimer(timer, ++this.#orders);
    if (timer.thread?.isLive) this.#lanes.touch(timer.thread.lane);
  }

  #queueTimer(timer: Timer, order: number): void {
    timer.message = this.#queue(timer, order, { kind: 'timer', timer });
  }

  #queue(owner: Owner, order: number, content: Content): Message {
    const message = { order, content, isQueued: true };
    this.#lanes.addEvent(owner, message);
    return message;
  }

  #withdraw(request: Request): Request {
    const queued = this.#requests.queued.get(request.position);
    if (queued) queued.message.isQueued = false;
    this.#requests.take(request, undefined);
    return request;
  }
}
