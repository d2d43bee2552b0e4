import { LIBRARY_GLOBALS } from '../../library/catalog.js';
import type { System } from '../../library/contract.js';
import { crewSystem } from '../crew.js';
import { encodeForEffect, startEffect } from '../effects.js';
import { timerGlobals } from '../timers.js';
import { reportUncaught } from '../uncaught.js';
import { createConsole } from './console.js';
import { installDate } from './date.js';
import { define, disguise, disguiseAll, hideReplacedSource } from './define.js';
import { installIntl } from './intl.js';
import { guardNatives } from './natives.js';
import { createPerformance, createProcess, queueMicrotask } from './process.js';
import { installRandom } from './random.js';
import { fetch, installRefusals, refuseImport, refuseWebAssembly } from './refusals.js';
import { installStackTraces } from './stack.js';

/** The engine's globals that stay, as they are or replaced. Any other, such as one that a newer engine adds, goes. */
const KEPT = `
  globalThis Infinity NaN undefined eval isFinite isNaN parseFloat parseInt
  decodeURI decodeURIComponent encodeURI encodeURIComponent escape unescape
  Object Function Array Number Boolean String Symbol BigInt Date RegExp Promise Proxy Iterator
  Error AggregateError EvalError RangeError ReferenceError SyntaxError TypeError URIError
  Map Set WeakMap WeakSet JSON Math Intl Reflect Atomics ArrayBuffer SharedArrayBuffer DataView
  Int8Array Uint8Array Uint8ClampedArray Int16Array Uint16Array Int32Array Uint32Array
  Float32Array Float64Array BigInt64Array BigUint64Array`;

/** Holds the place of a library global. Where the bundle has the library's module, that defines the real one. */
function reserve(holder: object, name: string): void {
  Object.defineProperty(holder, name, {
    configurable: true,
    get: disguise((): never => {
      throw new ReferenceError(
        `${name} was left out of this service, because its sources never name it. Write ${name} out in full.`,
      );
    }),
    set: disguise((value: unknown) => define(holder, name, value)),
  });
}

/** Node 20 has these symbols only outside a realm. The bundler's code for `using` looks for the registered ones. */
function addDisposalSymbols(): void {
  for (const name of ['dispose', 'asyncDispose'])
    if (!(name in Symbol)) Object.defineProperty(Symbol, name, { value: Symbol.for(`Symbol.${name}`) });
}

/** Turns a bare context into the service's world. Returns what library code in the bundle gets as `__lockstep.system`. */
export function installGlobals(natives: object): System {
  const kept = new Set(KEPT.split(/\s+/));
  for (const name of Object.getOwnPropertyNames(globalThis))
    if (!kept.has(name)) Reflect.deleteProperty(globalThis, name);

  const native = guardNatives(natives);
  hideReplacedSource();
  installStackTraces(native);
  installDate();
  installIntl();
  installRefusals();
  addDisposalSymbols();
  const crypto = installRandom();
  Object.assign(globalThis, disguiseAll({ ...timerGlobals, queueMicrotask, fetch }), {
    global: globalThis,
    self: globalThis,
    crypto,
    performance: createPerformance(),
  });
  define(globalThis, 'console', createConsole());
  define(globalThis, 'process', createProcess(native));
  for (const name of Object.values(LIBRARY_GLOBALS).flat())
    if (name !== 'fetch') reserve(name === 'subtle' ? crypto : globalThis, name);
  return Object.freeze({
    native,
    reportUncaught,
    refuseImport,
    refuseWebAssembly,
    startEffect,
    encodeForEffect,
    crew: crewSystem,
  });
}
