/** A node for plain unit tests: the real one, in this thread, with a memory log and a clock that the test controls. */
import { setImmediate } from 'node:timers/promises';
import { badOption, refuseUnknown, wholeNumber } from '../base/bad-option.js';
import type { Cancel, Clock, Report } from '../base/environment.js';
import type { Performer } from '../base/performer.js';
import { MAX_REPLICAS } from '../base/properties.js';
import { sleep } from '../base/waiting.js';
import { createMemoryStorage } from '../logging/memory-storage.js';
import type { GroupStore } from '../logging/storage.js';
import { buildCode, type Code } from '../node/code.js';
import { Domain } from '../node/domain.js';
import { filesOf } from '../node/options.js';
import { printReport } from '../node/print.js';
import type { LockstepNode } from '../node/start.js';
import { type Admin, adminOf, type OnReply, type Transport } from '../protocol/backend.js';
import { TransportClient } from '../protocol/client/client.js';
import { Streams } from '../protocol/client/stream.js';
import { buildBundle } from '../realm/bundle/build.js';
import type { Bundle } from '../realm/bundle/bundle.js';
import { catchServiceRejections } from '../realm/outside/threads.js';
import type { Workers } from '../replica/messages.js';
import { checkMakeFakes, FakeEffects, type MakeFakes } from './effects/fakes.js';
import { surroundingsOf } from './effects/tasks.js';
import { Random } from './random.js';
import { programsOf } from './scenario.js';
import { Loop } from './simulator/loop.js';
import { SimulatedMember } from './simulator/members.js';
import { clockOf, EPOCH } from './simulator/process.js';
import { ENGINE } from './simulator/workers.js';

const DAY_MS = 86_400_000;
/** Between batches the thread is free, so that a test runner can still time a test out. */
const BATCH_EVENTS = 10_000;

export interface InMemoryOptions {
  /** The services' files. Each group is named after its file. */
  readonly services: readonly (string | URL)[];
  /** The default is 1. */
  readonly replicas?: number;
  /** For the services' random numbers. The default is 1. */
  readonly seed?: number;
  /** The time at the start. The default is the beginning of 2030, in UTC. */
  readonly now?: number | Date;
  /** Makes the fakes of the services' effects, once. They outlast `restart`. */
  readonly effects?: MakeFakes;
  /** Takes the services' console output and Lockstep's warnings, which are otherwise printed. */
  readonly report?: (report: Report) => void;
}

/** Its time stands still, except in `advance` and while a call is waiting for a timer. */
export interface InMemoryNode extends Omit<LockstepNode, 'url' | 'addresses'> {
  /** Milliseconds since 1970. */
  now(): number;
  /** Lets time pass, and runs the timers that fall due. */
  advance(ms: number): Promise<void>;
  /** Crashes the node, and recovers it from its newest checkpoint and its log. */
  restart(): Promise<void>;
}

type Method = (...args: unknown[]) => unknown;

/** Runs a loop for as long as somebody waits for it. */
class Pump {
  readonly loop = new Loop();
  #waits = 0;
  #pauses = 0;
  #isRunning = false;

  /** Time passes, if it has to, until the promise has settled. */
  during<Result>(promise: Promise<Result>): Promise<Result> {
    const release = this.hold();
    return promise.finally(release);
  }

  /** Time stands still until the promise has settled. */
  without<Result>(promise: Promise<Result>): Promise<Result> {
    this.#pauses++;
    return promise.finally(() => {
      this.#pauses--;
      this.hold()();
    });
  }

  hold(): Cancel {
    let isHeld = true;
    this.#waits++;
    if (!this.#isRunning) void this.#run();
    return () => {
      if (isHeld) this.#waits--;
      isHeld = false;
    };
  }

  /** Resolves once nothing is left to do at this instant. */
  async rest(): Promise<void> {
    do await this.during(sleep(this.loop.root, 0));
    while (this.loop.nextAt <= this.loop.now);
  }

  async #run(): Promise<void> {
    const { loop } = this;
    const hasWork = (): boolean =>
      loop.nextAt <= loop.now || (this.#waits > 0 && this.#pauses === 0 && loop.nextAt < Infinity);
    const release = catchServiceRejections();
    this.#isRunning = true;
    try {
      do {
        const pauseAt = loop.steps + BATCH_EVENTS;
        await loop.run(() => hasWork() && loop.steps < pauseAt);
        await setImmediate();
      } while (hasWork());
    } finally {
      release();
      this.#isRunning = false;
    }
  }
}

/** Starts the services with no thread, port or file. It holds nothing open, so a test need not close it. */
export async function startInMemory(options: InMemoryOptions): Promise<InMemoryNode> {
  if (typeof options !== 'object' || (options as unknown) === null || Array.isArray(options))
    throw badOption("Pass options, such as { services: ['bank.ts'] }.");
  refuseUnknown(options, ['services', 'replicas', 'seed', 'now', 'report', 'effects']);
  const { report = printReport, now = EPOCH } = options;
  if (typeof report !== 'function') throw badOption('report must be a function.');
  const epoch = wholeNumber('now', now instanceof Date ? now.getTime() : now, 0);
  const replicas = wholeNumber('replicas', options.replicas ?? 1, 1, MAX_REPLICAS);
  const entropy = new Random(wholeNumber('seed', options.seed ?? 1, 0));
  const code: Code = await buildCode(filesOf(options.services));
  const programs = new Map([...programsOf(code).values()].map((program) => [program.bundle.id, program]));

  const pump = new Pump();
  const scope = pump.loop.root;
  const clock = clockOf(pump.loop, scope, () => epoch - EPOCH);
  const workers: Workers = {
    engine: ENGINE,
    spawn: (listener) => new SimulatedMember({ scope, listener, programs, latency: () => 0 }),
  };
  const outside = new FakeEffects(
    checkMakeFakes(options.effects),
    scope,
    surroundingsOf(pump.loop, ({ message }) => report({ source: 'lockstep', level: 'error', text: message })),
  );
  const effects: Performer = {
    // A fake may end while nobody waits, as when a test resolves its promise.
    perform: (attempt, onEnd) =>
      outside.perform(attempt, (ending) => {
        onEnd(ending);
        pump.hold()();
      }),
  };
  const memory = createMemoryStorage();
  const stores: GroupStore[] = [];
  const storage = {
    groups: () => memory.groups(),
    open: async (group: string) => stores[stores.push(await memory.open(group)) - 1] as GroupStore,
    discard: (group: string) => memory.discard(group),
    close: () => memory.close(),
  };
  // Time must not race on while a file is being built.
  const build = (file: string): Promise<Bundle> => pump.without(buildBundle(file));
  const settings = { creation: { replicas }, trustReplay: false, build, effects };
  let domain: Domain;
  const start = async (): Promise<void> => {
    domain = await Domain.open({ ...code, ...settings, storage, clock, entropy, workers, report });
    await domain.start();
  };
  const halt = async (): Promise<void> => {
    await domain.halt();
    await Promise.all(stores.splice(0).map((store) => store.close()));
  };
  await pump.during(start());

  const held = (send: (onReply: OnReply) => Cancel | undefined, onReply: OnReply): Cancel => {
    const release = pump.hold();
    const cancel = send((reply) => {
      release();
      onReply(reply);
    });
    return () => {
      release();
      cancel?.();
    };
  };
  const transport: Transport = {
    call: (call, onReply) => held((done) => domain.call(call, done), onReply),
    openSession: (group, onReply) => held((done) => domain.openSession(group, done), onReply),
    closeSession: (group, session, onReply) =>
      held((done) => domain.closeSession(group, session, done), onReply),
  };
  // A call that waits to be retried needs time to pass too.
  const after: Clock['after'] = (delayMs, callback) => {
    const release = pump.hold();
    const cancel = scope.after(delayMs, () => {
      release();
      callback();
    });
    return () => {
      release();
      cancel();
    };
  };
  const pumped =
    (method: Method): Method =>
    (...args) => {
      const result = method(...args);
      return result instanceof Promise ? pump.during(result) : result;
    };
  const client = new TransportClient(transport, { after }, { timeoutMs: DAY_MS });
  // A subscriber that waits for an event must not make time pass.
  const streams = new Streams({ call: (call, onReply) => domain.call(call, onReply) }, { after }, false);
  return {
    ...(Object.fromEntries(
      Object.entries(adminOf(() => domain)).map(([name, method]) => [name, pumped(method as Method)]),
    ) as unknown as Admin),
    group: client.group.bind(client),
    stream: streams.open.bind(streams),
    now: () => clock.now(),
    async advance(ms) {
      await pump.during(sleep(scope, wholeNumber('The time to advance', ms, 0)));
      await pump.rest();
    },
    restart: () => pump.during(halt().then(start)),
    close() {
      streams.close();
      client.abandon('was cut short when its node closed');
      return pump.during(halt());
    },
  };
}
