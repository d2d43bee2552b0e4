import vm from 'node:vm';
import type { Reply } from '../../base/reply.js';
import type { Program } from '../bundle/bundle.js';
import type { Host } from '../inside/host.js';
import type { BundleMain, createKernel, Kernel, Pending } from '../inside/kernel.js';
import { Crew } from './crew/crew.js';
import { Gateway } from './crew/gateway.js';
import { Keeping } from './crew/keeping.js';
import { canShareDrains, Drain } from './drain.js';
import { createNatives } from './natives.js';
import { BootstrapInputs } from './rerun.js';
import { TooLarge } from './state/bytes.js';
import { Refusal } from './state/capture.js';
import { BUNDLE_FILENAME } from './state/code.js';
import { StateKeeper, type Taken } from './state/keeper.js';
import type { Lens } from './state/lens.js';
import { enter, leave, type Tracked } from './threads.js';
import type { Estate, Inherited, Rerun } from './upgrade/inheritance.js';

export type { Host, Inherited };

/** What a service turned out to be, once its bootstrap was complete. */
export interface Description {
  /** The methods that can be called from outside, and the rest. */
  readonly open: readonly string[];
  readonly hidden: readonly string[];
  /** Whether it has a public `fetch`. */
  readonly isApp: boolean;
  /** `static lockstep`, unchecked. A function in it is `{ function: name }`. */
  readonly options?: unknown;
  readonly hasStateHooks: boolean;
  readonly hasUpdateHooks: boolean;
  readonly hasHealthHook: boolean;
}

export type Captured = Taken | { readonly refused: string };

/** Declares what src/realm/bundle/loops.ts refers to. Only a script can make variables that are global and no properties. */
const METER = new vm.Script(`let __lockstepLoops = 0, __lockstepYield;
  (onEmpty) => ((__lockstepYield = () => void onEmpty()), (loops) => void (__lockstepLoops = loops))`);
/** The realms with workers that have been made within `Realm.briefly`. */
let brief: Realm[] | undefined;
const compiled = new WeakMap<Program, Compiled>();

interface Compiled {
  readonly prelude: vm.Script;
  readonly bundle: vm.Script;
  readonly sharesDrains: boolean;
}

/** Each program is compiled once, for all its realms. */
export function compile(program: Program): Compiled {
  const scripts = compiled.get(program) ?? {
    prelude: new vm.Script(program.prelude, { filename: 'lockstep:prelude' }),
    bundle: new vm.Script(program.bundle.code, { filename: BUNDLE_FILENAME }),
    sharesDrains: canShareDrains(program.bundle.code),
  };
  compiled.set(program, scripts);
  return scripts;
}

/**
 * One service's JavaScript world. Each method delivers one event to one logical thread, and returns when
 * every thread is blocked. What the service does meanwhile arrives as calls on the `Host`.
 */
export class Realm {
  readonly #program: Program;
  readonly #inputs: BootstrapInputs;
  readonly #context: vm.Context;
  readonly #drain: Drain;
  readonly #sharesDrains: boolean;
  readonly #kernel: Kernel;
  readonly #main: BundleMain;
  readonly #tracked: Tracked;
  readonly #keeper: StateKeeper;
  /** For a service that imports `node:worker_threads`. */
  readonly #workers: { readonly crew: Crew; readonly keeping: Keeping } | undefined;
  readonly #gateway: Gateway | undefined;

  /** With `gateway`, it is the realm of a worker thread. */
  constructor(program: Program, host: Host, onRejection: (reason: unknown) => void, gateway?: Gateway) {
    const { prelude, bundle, sharesDrains } = compile(program);
    this.#program = program;
    this.#inputs = new BootstrapInputs(host);
    this.#tracked = {
      thread: 0,
      onRejection,
      bootstrap: { isSealed: false, pending: new Set(), hasMoved: false },
    };
    this.#context = vm.createContext(vm.constants.DONT_CONTEXTIFY, { microtaskMode: 'afterEvaluate' });
    this.#drain = new Drain(this.#context);
    const runtime = prelude.runInContext(this.#context) as { createKernel: typeof createKernel };
    this.#keeper = new StateKeeper(program, this.#context, this.#tracked, gateway !== undefined);
    this.#kernel = runtime.createKernel(this.#inputs.host, createNatives(program.bundle), this.#keeper);
    this.#main = bundle.runInContext(this.#context) as BundleMain;
    const crew = program.bundle.threads && new Crew(program, this.#inputs.host, () => this.thread);
    this.#workers = crew && { crew, keeping: new Keeping(crew) };
    this.#gateway = crew ? new Gateway(crew.port) : gateway;
    this.#sharesDrains = sharesDrains && this.#gateway === undefined;
    if (crew) brief?.push(this);
    if (this.#gateway) this.#kernel.crew.connect(this.#gateway.port, crew === undefined);
  }

  /** Closes the realms that `work` makes, as it ends. */
  static briefly<Result>(work: () => Result): Result {
    const [outer, made] = [brief, (brief = [] as Realm[])];
    try {
      return work();
    } finally {
      brief = outer;
      for (const realm of made) realm.close();
    }
  }

  get sharedAtSeal(): SharedArrayBuffer[] {
    return this.#keeper.sharedAtSeal;
  }

  /** For use between events, from `boot` on. */
  get lens(): Lens {
    return this.#keeper.lens;
  }

  /** The logical thread that is running, or ran last. */
  get thread(): number {
    return this.#tracked.thread;
  }

  /** For `onBlocked`. */
  get isBlocked(): boolean {
    return this.#drain.isEmpty;
  }

  /** Runs the modules, the constructor and `onStart`, as the operation of `thread`. */
  boot(thread: number): void {
    this.#inputs.add({ kind: 'boot', thread });
    this.#run(thread, () => this.#kernel.boot(thread, this.#main));
  }

  /** Call this once, when the operation that `boot` started has finished. */
  seal(): Description {
    this.#inputs.close();
    const description = JSON.parse(this.#run(0, () => this.#kernel.seal())) as Description;
    this.#workers?.keeping.seal(this.sharedAtSeal);
    return description;
  }

  /** For a call that comes before the seal. */
  methods(): Pick<Description, 'open' | 'hidden'> {
    return JSON.parse(this.#run(0, () => this.#kernel.methods())) as Description;
  }

  /** Asks the service's `threads` function: `=` and the key, the empty string for none, or a failure. */
  keyOf(method: string, args: string): Reply | '' {
    return this.#run(0, () => this.#kernel.keyOf(method, args));
  }

  /**
   * `onBlocked` may be called before this returns, once every thread is blocked. It may invoke again, for as long as
   * `isBlocked` holds, and do nothing else with the realm. Such an inner call returns before its microtasks have run.
   */
  invoke(thread: number, method: string, args: string, onBlocked?: () => void): void {
    if (onBlocked === undefined || !this.#sharesDrains)
      return void this.#run(thread, () => this.#kernel.invoke(thread, method, args));
    const tracked = this.#tracked;
    tracked.thread = thread;
    const outer = enter(tracked);
    try {
      this.#drain.share(() => this.#kernel.invoke(thread, method, args), onBlocked);
    } finally {
      if (outer !== tracked) leave();
    }
  }

  /** With `isOperation`, the callback is the whole operation of `thread`, which finishes when its promise does. */
  fireTimer(thread: number, id: number, isOperation: boolean): void {
    if (this.#inputs.isOpen) this.#inputs.add({ kind: 'timer', thread, id, isOperation });
    this.#run(thread, () => this.#kernel.fireTimer(id, isOperation ? thread : undefined));
  }

  /** For a timer whose step is left out. Its callback may be one that no checkpoint can hold. */
  clearTimer(thread: number, id: number): void {
    this.#run(thread, () => this.#kernel.clearTimer(id));
    const crew = this.#workers?.crew;
    if (crew?.course.timer !== id) return;
    const [, , ...listening] = this.withCrew(thread, (inside) => inside.status());
    const notice = crew.skip(listening);
    if (notice) this.withCrew(thread, (inside) => inside.pass([notice[0], notice[1], '']));
  }

  settleCall(thread: number, id: number, reply: Reply): void {
    if (this.#inputs.isOpen) this.#inputs.add({ kind: 'reply', thread, id, reply });
    this.#run(thread, () => this.#kernel.settleCall(id, reply));
  }

  wake(thread: number, id: number, deadlock: string | undefined): void {
    if (this.#inputs.isOpen) this.#inputs.add({ kind: 'wake', thread, id, deadlock });
    this.#run(thread, () => this.#kernel.wake(id, deadlock));
  }

  /** For a worker's realm. */
  withCrew<Result>(thread: number, deliver: (crew: Kernel['crew']) => Result): Result {
    return this.#run(thread, () => deliver(this.#kernel.crew));
  }

  /** For a worker's realm. Returns what sets how many times it may go round a loop before `onEmpty` is called. */
  meterLoops(onEmpty: () => void): (loops: number) => void {
    return (METER.runInContext(this.#context) as (given: typeof onEmpty) => (loops: number) => void)(onEmpty);
  }

  /** What a `Host` throws. An error of the host's own would show the service, and its replies, that host's stack and paths. */
  errorWith(message: string, type: 'Error' | 'RangeError' = 'Error'): Error {
    return this.#kernel.error(message, type);
  }

  /** The operation of `thread` has been given up. Ends the workers that it started, and says what any were doing. */
  abandon(thread: number): string {
    if (this.#workers === undefined) return '';
    const { story, forgotten } = this.#workers.crew.abandon(thread);
    this.withCrew(0, (crew) => crew.resume(forgotten));
    return story;
  }

  /** What the workers that are not at rest are doing, as a sentence, if there are any. */
  describeWorkers(): string {
    return this.#workers?.crew.story() ?? '';
  }

  /** Frees its worker threads, which would otherwise last until it is collected. */
  close(): void {
    this.#workers?.crew.actors.dismiss();
  }

  /** The service's state, or why it can't be captured. A trial finds the same refusals, but its bytes are of no use. */
  capture(isTrial = false): Captured {
    return this.#capture('getState', () => this.#kernel.roots(), isTrial);
  }

  /** Call this straight after `seal`. A worker is given its `shared` memory. */
  restore(state: Uint8Array, shared: readonly SharedArrayBuffer[] = []): void {
    this.#adopt('setState', this.#keeper.restore(...this.#unwrap(state, shared)));
  }

  /** The value of `getUpdate()` and the pending timers, or why they can't be captured. */
  captureUpdate(): Captured {
    const captured = this.#capture('getUpdate', () => this.#kernel.updateRoots(), false);
    const refused = 'state' in captured ? this.#workers?.keeping.objectionToUpdate : undefined;
    return refused === undefined ? captured : { refused };
  }

  /** This realm has to stand where the sender stood at its previous update or checkpoint. */
  applyUpdate(state: Uint8Array): void {
    this.#adopt('setUpdate', this.#keeper.restore(...this.#unwrap(state, []), this.#kernel.timers()));
  }

  /** What is wrong with the service, by its own `isAlive()`. */
  health(): string | undefined {
    const { value, error } = this.#run(0, () => this.#kernel.isAlive());
    if (value !== undefined) return value ? undefined : 'isAlive() returned false.';
    return error === undefined ? waited('isAlive') : `isAlive() threw ${error}`;
  }

  /**
   * Takes over the state of a realm that runs other code, and leaves that realm as it is. Call this straight after
   * `seal`, on a realm whose bootstrap got ids that `old` has not used. If it throws, this realm is of no more use.
   */
  inherit(old: Realm): Inherited {
    const estate = old.#bequeath();
    const hooks = this.#run(0, () => this.#kernel.upgradeHooks());
    const keeping = this.#workers?.keeping;
    const warnings = old.#workers?.keeping.bequeath(estate.shared, keeping, hooks.hasUpgrade) ?? [];
    const { roots, ...inherited } = this.#keeper.inherit(estate, hooks, () => old.#rerun());
    this.#adopt('setState', roots);
    const { value, error } = this.#run(0, () => this.#kernel.upgrade(roots));
    if (value === undefined)
      throw new Error(error === undefined ? waited('onUpgrade') : `onUpgrade() threw ${error}`);
    if (hooks.hasState && !('getState()' in roots)) {
      // From here on a restore brings back only the value of `getState`, and this replica must not know more.
      const captured = this.capture();
      if ('refused' in captured) throw new Error(captured.refused);
      this.#keeper.reset();
      this.restore(captured.state);
    }
    const captured = keeping && this.capture(true);
    if (captured && 'shared' in captured && !hooks.hasState) keeping.checkInherited(captured.shared);
    return { ...inherited, warnings: [...warnings, ...inherited.warnings] };
  }

  #unwrap(
    state: Uint8Array,
    shared: readonly SharedArrayBuffer[],
  ): [Uint8Array, readonly SharedArrayBuffer[]] {
    return this.#workers?.keeping.load(state) ?? [state, shared];
  }

  #bequeath(): Estate & Taken {
    const { value, error } = this.#run(0, () => this.#kernel.roots());
    if (value === undefined) throw new Error(error ?? waited('getState'));
    return this.#keeper.bequeath(value);
  }

  #rerun(): ReturnType<Rerun> {
    if (!this.#inputs.hasDrawn) return 'same';
    const realm = this.#inputs.rerun((host) => new Realm(this.#program, host, () => undefined));
    if (realm === undefined) return 'failed';
    realm.seal();
    return realm.#keeper.sealed;
  }

  #capture(hook: string, roots: () => Pending<Record<string, unknown>>, isTrial: boolean): Captured {
    const { value, error } = this.#run(0, roots);
    if (value === undefined) return { refused: error ?? waited(hook) };
    try {
      const keeping = this.#workers?.keeping;
      keeping?.check();
      const { state, shared } = this.#keeper.capture(value, isTrial);
      return { state: keeping?.save(state, shared, isTrial) ?? state, shared };
    } catch (refusal) {
      if (refusal instanceof Refusal) return { refused: refusal.message };
      if (refusal instanceof TooLarge)
        return {
          refused: `It is too large: ${refusal.message}. Keep less, or split it among several groups.`,
        };
      throw refusal;
    }
  }

  #adopt(hook: string, roots: Record<string, unknown>): void {
    const { value, error }: Pending<true> = this.#run(0, () => this.#kernel.adopt(roots));
    if (value === undefined) throw new Error(error ?? waited(hook));
  }

  #run<Result>(thread: number, deliver: () => Result): Result {
    this.#tracked.thread = thread;
    enter(this.#tracked);
    try {
      const result = deliver();
      this.#drain.run();
      this.#gateway?.check();
      return result;
    } finally {
      leave();
    }
  }
}

function waited(hook: string): string {
  return `${hook}() must not wait for a timer, a lock or another group.`;
}
