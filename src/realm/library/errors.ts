/** An error with one of Node's codes. */
export function coded(type: new (message: string) => Error, code: string, message: string): Error {
  return Object.assign(new type(message), { code });
}

export function invalidArgument(name: string, expected: string, value: unknown): Error {
  const received = value === null ? 'null' : typeof value;
  return coded(
    TypeError,
    'ERR_INVALID_ARG_TYPE',
    `The "${name}" argument must be ${expected}, not ${received}`,
  );
}

export function checkInteger(name: string, value: unknown, least: number, most: number): number {
  if (typeof value !== 'number') throw invalidArgument(name, 'a number', value);
  if (Number.isInteger(value) && value >= least && value <= most) return value;
  const message = `The value of "${name}" must be an integer from ${least} to ${most}, not ${value}`;
  throw coded(RangeError, 'ERR_OUT_OF_RANGE', message);
}
