import type { Accessor, Keeper, PrivateAccessor, Reader, SetProbe } from './keeper.js';
import { makingOf, note, recordMakings } from './making.js';

/** Absent when `lockstep/service` is imported by plain Node. */
let keeper: Keeper | undefined;
let sealed = false;

/** What transformed code calls, as `__lockstep.expose`. Stored bundles keep calling it, so it may only grow. */
export const expose = {
  bundle(table: string, variables: Accessor, setProbe: SetProbe): void {
    keeper?.addBundle(table, variables, setProbe);
  },

  class(
    type: object,
    site: number,
    reader?: Reader,
    privates?: PrivateAccessor,
    hasBrand?: (value: object) => boolean,
  ): void {
    note(type, { kind: 'class', site, reader, privates, hasBrand });
    if (!sealed && hasBrand) keeper?.addBrand(type);
  },
};

function makeArguments(): object {
  // eslint-disable-next-line prefer-rest-params -- the arguments object itself is wanted
  return arguments;
}

/** Node 20 has none. */
function iteratorHelpers(): Record<string, object> {
  const { Iterator } = globalThis as { Iterator?: { from(source: object): { drop(count: number): object } } };
  const wrapped = Iterator?.from({ next: () => ({ done: true }) });
  return wrapped ? { WrappedIterator: wrapped, IteratorHelper: wrapped.drop(0) } : {};
}

function hiddenBuiltIns(): Record<string, object> {
  const samples = {
    AsyncFunction: async () => Promise.resolve(),
    GeneratorFunction: function* () {
      yield;
    },
    AsyncGeneratorFunction: async function* () {
      yield await Promise.resolve(0);
    },
    ArrayIterator: [].values(),
    MapIterator: new Map().values(),
    SetIterator: new Set().values(),
    StringIterator: ''[Symbol.iterator](),
    RegExpStringIterator: ''.matchAll(/./g),
    ...iteratorHelpers(),
  };
  return Object.fromEntries(
    Object.entries(samples).map(([name, sample]) => [`%${name}Prototype%`, Object.getPrototypeOf(sample)]),
  );
}

/** Runs once, after the globals are installed and before the bundle. `runtime` names Lockstep's own objects. */
export function prepareState(host: Keeper, runtime: Record<string, object>): void {
  keeper = host;
  recordMakings();
  host.prepare({ global: globalThis, runtime, hidden: hiddenBuiltIns(), makingOf, expose, makeArguments });
}

/**
 * Runs once, when the bootstrap is complete, with the same roots at every replica and at every restore.
 * `whole` is false for a service with getState: then captures hold their roots alone, with no module state.
 */
export function sealBootstrap(roots: Record<string, unknown>, whole: boolean): void {
  sealed = true;
  keeper?.seal(roots, whole);
}

/** Whether a checkpoint can refer to this function whatever it holds. A restore does not change the answer. */
export function isCapturableFunction(callback: object): boolean {
  return !sealed || keeper?.isFromBootstrap(callback) === true;
}

/**
 * Marks a cache that rebuilds itself, and returns it. Checkpoints don't look inside it. After a restore it is as
 * the bootstrap left it; a Map, Set, WeakMap, WeakSet, array or plain object that was made later is empty.
 *
 * A restored replica runs beside ones that never stopped, so no reply or other state may depend on what it holds.
 */
export function transient<Value extends object>(value: Value): Value {
  if (Object(value) !== value) throw new TypeError(`transient() takes an object, not ${typeof value}.`);
  keeper?.markTransient(value);
  return value;
}
