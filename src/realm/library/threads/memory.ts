/** `SharedArrayBuffer`, and the parts of `Atomics` that block. The rest needs no help, as one thread runs at a time. */
import { provide } from '../system.js';
import { asyncWaits, call, touch } from './pump.js';

type Waitable = Int32Array | BigInt64Array;
type Place = [memory: SharedArrayBuffer, offset: number];

const { prototype } = globalThis.SharedArrayBuffer;
const load = Atomics.load.bind(Atomics) as (view: Waitable, index: unknown) => number | bigint;

function SharedArrayBuffer(length: unknown, options?: { maxByteLength?: unknown }): object {
  const made = (new.target as unknown as { prototype: object } | undefined)?.prototype;
  if (made === undefined) throw new TypeError("Constructor SharedArrayBuffer requires 'new'");
  if (options?.maxByteLength !== undefined)
    throw new Error(
      'A SharedArrayBuffer that can grow is not available in a Lockstep service. Make it full size.',
    );
  return Object.setPrototypeOf(call('allocate', Math.trunc(Number(length)) || 0), made) as object;
}

/** Undefined for memory that is not shared. */
function placeOf(view: unknown, index: unknown): Place | undefined {
  if (!(view instanceof Int32Array || view instanceof BigInt64Array))
    throw new TypeError('Only an Int32Array or a BigInt64Array can be waited on.');
  load(view, index);
  const offset = view.byteOffset + (Math.trunc(Number(index)) || 0) * view.BYTES_PER_ELEMENT;
  return view.buffer instanceof ArrayBuffer ? undefined : [view.buffer, offset];
}

/** The arguments of a wait, or its result if it need not block. */
function prepare(
  view: Waitable,
  index: unknown,
  value: unknown,
  timeout: unknown,
): [...Place, number] | string {
  const place = placeOf(view, index);
  if (place === undefined) throw new TypeError('Only an array on a SharedArrayBuffer can be waited on.');
  const expected = view instanceof Int32Array ? Number(value) | 0 : BigInt.asIntN(64, value as bigint);
  const timeoutMs = Number.isNaN(Number(timeout)) ? Infinity : Math.ceil(Number(timeout));
  if (load(view, index) !== expected) return 'not-equal';
  return timeoutMs > 0 ? [...place, timeoutMs] : 'timed-out';
}

function wait(view: Waitable, index: unknown, value: unknown, timeout: unknown): string {
  const args = prepare(view, index, value, timeout);
  if (typeof args === 'string') return args;
  touch();
  return call('wait', ...args);
}

function waitAsync(view: Waitable, index: unknown, value: unknown, timeout: unknown): object {
  const args = prepare(view, index, value, timeout);
  if (typeof args === 'string') return { async: false, value: args };
  touch();
  const id = call('waitAsync', ...args);
  return { async: true, value: new Promise((resolve) => asyncWaits.set(id, resolve)) };
}

function notify(view: unknown, index: unknown, count: unknown = Infinity): number {
  const place = placeOf(view, index);
  if (place === undefined) return 0;
  touch();
  return call('notify', ...place, Math.trunc(Number(count)) || 0);
}

Object.defineProperty(SharedArrayBuffer, 'prototype', { value: prototype, writable: false });
Object.defineProperty(SharedArrayBuffer, Symbol.species, {
  get(this: unknown) {
    return this;
  },
});
provide({ constructor: SharedArrayBuffer }, prototype);
provide({ SharedArrayBuffer });
provide({ wait, waitAsync, notify }, Atomics);
