import type { Native } from '../../library/contract.js';

const ERRORS = [TypeError, RangeError];
const Bytes = Uint8Array;

/** The only way to the host's pure functions. What they return or throw is made again from the realm's own types. */
export function guardNatives(natives: object): Native {
  const functions = natives as Record<string, ((...args: unknown[]) => unknown) | undefined>;
  return ((name: string, ...args: unknown[]): unknown => {
    const native = Object.hasOwn(functions, name) ? functions[name] : undefined;
    if (native === undefined)
      throw new Error(`This service was built by a newer Lockstep, which has ${name}(). Upgrade Lockstep.`);
    let failure: Error & { code?: unknown };
    try {
      const result = native(...args);
      return typeof result === 'object' ? new Bytes(result as Uint8Array) : result;
    } catch (thrown) {
      failure = thrown as Error;
    }
    const error = new (ERRORS.find((type) => type.name === failure.name) ?? Error)(failure.message);
    throw typeof failure.code === 'string' ? Object.assign(error, { code: failure.code }) : error;
  }) as Native;
}
