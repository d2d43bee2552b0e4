import { types } from 'node:util';
import type vm from 'node:vm';
import { assert } from '../../../base/assert.js';
import type { Program } from '../../bundle/bundle.js';
import type { Accessor, Inside, Keeper, SetProbe } from '../../inside/state/keeper.js';
import { type Tracked, untracked } from '../threads.js';
import {
  type Estate,
  type Hooks,
  Inheritance,
  type Inherited,
  type Rerun,
  type Sealed,
} from '../upgrade/inheritance.js';
import { Bootstrap } from './bootstrap.js';
import { BuiltIns } from './built-ins.js';
import { Capture, Progress, type Shared } from './capture.js';
import { Code } from './code.js';
import { Kind, SHARED } from './format.js';
import { Lens } from './lens.js';
import { liveTimers } from './live-timers.js';
import type { ClassMaking, World } from './parts.js';
import { Records } from './records.js';
import { Restore } from './restore.js';
import { Sharing } from './sharing.js';

export interface Taken {
  readonly state: Uint8Array;
  readonly shared: readonly Shared[];
}

/** Captures and restores the state of one realm. */
export class StateKeeper implements Keeper {
  readonly #program: Program;
  readonly #context: vm.Context;
  readonly #tracked: Tracked;
  readonly #brands = new Map<object, ClassMaking>();
  readonly #transients = new WeakSet<object>();
  readonly #spent = new WeakSet<object>();
  readonly #standIns = new WeakSet<object>();
  #prepared: Pick<World, 'inside' | 'builtIns'> | undefined;
  #code: Code | undefined;
  #service: object | undefined;
  #lens: Lens | undefined;
  #sealed: { readonly world: World; readonly bootstrap: Bootstrap; readonly sharing?: Sharing } | undefined;

  constructor(
    program: Program,
    context: vm.Context,
    tracked: Tracked,
    private readonly isWorker: boolean,
  ) {
    this.#program = program;
    this.#context = context;
    this.#tracked = tracked;
  }

  prepare(inside: Inside): void {
    this.#prepared = { inside, builtIns: new BuiltIns(inside, this.#program.prelude) };
  }

  addBundle(table: string, variables: Accessor, setProbe: SetProbe): void {
    assert(this.#prepared && !this.#code, 'one bundle runs, after the prelude');
    this.#code = new Code(
      this.#program.bundle.code,
      this.#context,
      this.#prepared.inside,
      table,
      variables,
      setProbe,
    );
  }

  addBrand(type: object): void {
    const making = this.#prepared?.inside.makingOf(type);
    if (making?.kind === 'class') this.#brands.set(type, making);
  }

  markTransient(value: object): void {
    // A worker that fills a cache again goes round more loops, and so would hand over at other points.
    if (!this.isWorker) this.#transients.add(value);
  }

  seal(roots: Record<string, unknown>, whole: boolean): void {
    assert(this.#prepared && this.#code, 'the bundle has exposed its state');
    const world = {
      ...this.#prepared,
      code: this.#code,
      brands: this.#brands,
      pending: this.#tracked.bootstrap.pending,
      transients: this.#transients,
      spent: this.#spent,
      standIns: this.#standIns,
      remade: new Map(),
      isWorker: this.isWorker,
    };
    this.#tracked.bootstrap.isSealed = true;
    [this.#service, this.#lens] = [roots.this as object, undefined];
    this.#sealed = this.#unseen(() => {
      const bootstrap = new Bootstrap(world, roots);
      return {
        world,
        bootstrap,
        sharing: whole ? undefined : new Sharing(world, bootstrap, roots.this as object),
      };
    });
  }

  isFromBootstrap(value: object): boolean {
    if (this.#spent.has(value) || this.#standIns.has(value)) return true;
    const { world, bootstrap } = this.#sealed ?? {};
    return bootstrap?.ids.has(value) === true || world?.builtIns.has(value) === true;
  }

  get sealed(): Sealed {
    assert(this.#sealed, 'the bootstrap is complete');
    return { ...this.#sealed, entry: this.#program.bundle.entry };
  }

  get lens(): Lens {
    const [prepared, code] = [this.#prepared, this.#code];
    assert(prepared && code, 'the bundle has exposed its state');
    return (this.#lens ??= new Lens({ ...prepared, code, transients: this.#transients }, this.#service));
  }

  capture(roots: Record<string, unknown>, isTrial: boolean): Taken {
    const capture = this.#capture(isTrial);
    return { state: this.#unseen(() => capture.run(roots)), shared: capture.shared };
  }

  get sharedAtSeal(): SharedArrayBuffer[] {
    return this.sealed.bootstrap.nodes.filter((node) => types.isSharedArrayBuffer(node));
  }

  /** A capture, with what an upgrade needs in order to read it. */
  bequeath(roots: Record<string, unknown>): Estate & Taken {
    const capture = this.#capture(false);
    const state = this.#unseen(() => capture.run(roots));
    return { ...this.sealed, state, origins: capture.origins, paths: capture.paths, shared: capture.shared };
  }

  /** Lays the state of other code over the bootstrap. */
  inherit(
    estate: Estate,
    hooks: Hooks,
    rerun: Rerun,
  ): Inherited & { readonly roots: Record<string, unknown> } {
    const { world, bootstrap } = this.sealed;
    return this.#unseen(() => {
      const { state, ...inherited } = new Inheritance(estate, this.sealed, hooks, rerun).run();
      return { ...inherited, roots: new Restore(world, bootstrap, state).run(true) };
    });
  }

  /** Puts the bootstrap's objects back as they were at the seal. */
  reset(): void {
    const { world, bootstrap } = this.sealed;
    const { nodes, roots, changes, weakEntries } = new Records(bootstrap.state, world.builtIns);
    const { fingerprint } = bootstrap;
    const early = nodes.map((record, id) => ({ ...record, origin: id + 1 }));
    const state = { fingerprint, nodes: early, roots, changes, weakEntries, standIns: [], remade: [] };
    this.#unseen(() => new Restore(world, bootstrap, state).run(true));
  }

  /** `shared` has a buffer for each `Shared` of the capture. For an update, `timers` are those that are pending here. */
  restore(
    bytes: Uint8Array,
    shared: readonly SharedArrayBuffer[],
    timers?: ReadonlyMap<number, object>,
  ): Record<string, unknown> {
    assert(this.#sealed, 'a restore comes after the seal');
    const { world, bootstrap, sharing } = this.#sealed;
    const records = new Records(bytes, world.builtIns);
    return this.#unseen(() => {
      const live = new Map(timers && liveTimers(world, records, timers));
      const buffers = shared.toReversed();
      records.nodes.forEach(({ kind, made, origin }, id) => {
        const buffer = kind === Kind.Buffer && made[0] === SHARED ? buffers.pop() : undefined;
        if (buffer && origin === 0) live.set(id, buffer);
      });
      return new Restore(world, bootstrap, records, live).run(sharing === undefined);
    });
  }

  #capture(isTrial: boolean): Capture {
    assert(this.#sealed, 'a capture comes after the seal');
    const { world, bootstrap, sharing } = this.#sealed;
    const { pending, hasMoved } = this.#tracked.bootstrap;
    const progress = !hasMoved ? Progress.Still : pending.size > 0 ? Progress.Moved : Progress.Settled;
    return new Capture(world, bootstrap, sharing, progress, isTrial);
  }

  /** Leaves the probe off, and keeps the promises made meanwhile out of the service's threads. */
  #unseen<Result>(work: () => Result): Result {
    try {
      return untracked(work);
    } finally {
      this.#code?.setProbing(false);
    }
  }
}
