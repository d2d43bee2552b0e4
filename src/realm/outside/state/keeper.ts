import type vm from 'node:vm';
import { assert } from '../../../base/assert.js';
import type { Program } from '../../bundle/bundle.js';
import type { Accessor, Inside, Keeper, SetProbe } from '../../inside/state/keeper.js';
import { type Tracked, untracked } from '../threads.js';
import { Bootstrap } from './bootstrap.js';
import { BuiltIns } from './built-ins.js';
import { Capture, Progress } from './capture.js';
import { Code } from './code.js';
import { liveTimers } from './live-timers.js';
import type { ClassMaking, World } from './parts.js';
import { Records } from './records.js';
import { Restore } from './restore.js';
import { Sharing } from './sharing.js';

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
  #sealed: { readonly world: World; readonly bootstrap: Bootstrap; readonly sharing?: Sharing } | undefined;

  constructor(program: Program, context: vm.Context, tracked: Tracked) {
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
    this.#transients.add(value);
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
    };
    this.#tracked.bootstrap.isSealed = true;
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

  capture(roots: Record<string, unknown>, isTrial: boolean): Uint8Array {
    assert(this.#sealed, 'a capture comes after the seal');
    const { world, bootstrap, sharing } = this.#sealed;
    const { pending, hasMoved } = this.#tracked.bootstrap;
    const progress = !hasMoved ? Progress.Still : pending.size > 0 ? Progress.Moved : Progress.Settled;
    return this.#unseen(() => new Capture(world, bootstrap, sharing, progress, isTrial).run(roots));
  }

  /** For an update, `timers` are those that are pending here. */
  restore(bytes: Uint8Array, timers?: ReadonlyMap<number, object>): Record<string, unknown> {
    assert(this.#sealed, 'a restore comes after the seal');
    const { world, bootstrap, sharing } = this.#sealed;
    const records = new Records(bytes, world.builtIns);
    return this.#unseen(() => {
      const live = timers && liveTimers(world, records, timers);
      return new Restore(world, bootstrap, records, live).run(sharing === undefined);
    });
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
