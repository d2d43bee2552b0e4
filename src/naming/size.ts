const PER_VALUE = 16;
/** A checkpoint spends far more on an object than on a number. */
const PER_OBJECT = 256;

function lengthOf(value: unknown): number {
  if (typeof value === 'string') return value.length;
  if (typeof value === 'bigint') return value.toString(16).length;
  if (typeof value !== 'object' || value === null) return 0;
  if (value instanceof ArrayBuffer || ArrayBuffer.isView(value)) return value.byteLength;
  if (value instanceof RegExp) return value.source.length;
  if (Array.isArray(value) || value instanceof Map || value instanceof Set)
    return [...value].reduce((sum: number, item) => sum + sizeOf(item), 0);
  // An error's message and stack are not enumerable.
  return Object.getOwnPropertyNames(value).reduce(
    (sum, key) => sum + key.length + sizeOf((value as Record<string, unknown>)[key]),
    0,
  );
}

/** About how many bytes a value takes. It came in a call, so it is a tree of bounded depth. */
export function sizeOf(value: unknown): number {
  return (typeof value === 'object' && value !== null ? PER_OBJECT : PER_VALUE) + lengthOf(value);
}
