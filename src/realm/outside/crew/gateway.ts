/** A realm's way to its crew. It runs on the realm's own thread, and knows which memory each of its buffers is. */
import { types } from 'node:util';
import { threadId } from 'node:worker_threads';
import type { CrewPort, CrewResult } from '../../inside/crew.js';
import { isMemory, type Memory, placeOf } from './orders.js';

const MAX_MEMORY_BYTES = 1024 ** 3;

/** These need to know only which place is meant, and memory is slow to send. */
const AT_A_PLACE = ['wait', 'waitAsync', 'notify'];

const keys = new WeakMap<object, string>();
let lastKey = 0;

export function memoryOf(buffer: SharedArrayBuffer): Memory {
  const key = keys.get(buffer) ?? `${threadId}:${++lastKey}`;
  keys.set(buffer, key);
  return { key, buffer };
}

/** A new object each time, as in Node. Otherwise a service could tell whether the last one had been collected. */
export function bufferOf({ key, buffer }: Memory): SharedArrayBuffer {
  const copy = structuredClone(buffer);
  keys.set(copy, key);
  return copy;
}

function outward(value: unknown): unknown {
  if (types.isSharedArrayBuffer(value)) return memoryOf(value);
  return types.isUint8Array(value) ? new Uint8Array(value) : value;
}

export function inward(value: unknown): unknown {
  if (Array.isArray(value)) return value.map(inward);
  return isMemory(value) ? bufferOf(value) : value;
}

function allocate(length: number): CrewResult {
  return length >= 0 && length <= MAX_MEMORY_BYTES
    ? { value: new SharedArrayBuffer(length) }
    : {
        refusal: 'RangeError',
        message: `A SharedArrayBuffer has 0 to ${MAX_MEMORY_BYTES} bytes, not ${length}.`,
      };
}

export class Gateway {
  #failure: { readonly cause: unknown } | undefined;

  constructor(private readonly carryOut: CrewPort) {}

  readonly port: CrewPort = (name, args) =>
    this.guard(() => {
      if (name === 'allocate') return allocate(args[0] as number);
      if (AT_A_PLACE.includes(name))
        return this.carryOut(name, [
          placeOf(memoryOf(args[0] as SharedArrayBuffer), args[1] as number),
          args[2],
        ]);
      const result = this.carryOut(
        name,
        Array.from({ length: args.length }, (_, at) => outward(args[at])),
      );
      return 'value' in result ? { value: inward(result.value) } : result;
    }) ?? { refusal: 'Error', message: 'The worker threads have failed.' };

  /** For work that service code calls, and whose errors it must not get. */
  guard<Result>(work: () => Result): Result | undefined {
    try {
      return this.#failure ? undefined : work();
    } catch (cause) {
      this.#failure = { cause };
      return undefined;
    }
  }

  /**
   * Throws if a call has failed for a reason of this host's, such as a lack of threads or of stack. The service may
   * have caught its error, and gone on as no other replica does, so none of what it did since may leave.
   */
  check(): void {
    if (this.#failure) throw this.#failure.cause;
  }
}
