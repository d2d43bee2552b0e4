import { inspect } from '../format/inspect.js';
import { isObject } from '../kind.js';
import { isDeepEqual, isLooselyEqual } from './equality.js';

type Message = string | Error | undefined;
type Check = (actual: unknown, expected: unknown, message?: Message) => void;
/** What a function threw, if it did. */
type Thrown = [error: unknown] | undefined;

interface Details {
  message?: string;
  actual?: unknown;
  expected?: unknown;
  operator?: string;
}

export class AssertionError extends Error {
  generatedMessage: boolean;
  readonly code = 'ERR_ASSERTION';
  readonly actual: unknown;
  readonly expected: unknown;
  readonly operator: string | undefined;

  constructor({ message, actual, expected, operator }: Details) {
    super(message ?? `${inspect(actual)} ${operator ?? ''} ${inspect(expected)}`);
    this.generatedMessage = message === undefined;
    this.actual = actual;
    this.expected = expected;
    this.operator = operator;
  }

  override get name(): string {
    return 'AssertionError';
  }
}

function raise(message: Message, standard: string, details: Details): never {
  if (message instanceof Error) throw message;
  const error = new AssertionError({ ...details, message: message ?? standard });
  error.generatedMessage = message === undefined;
  throw error;
}

function comparing(
  operator: string,
  relation: string,
  holds: (actual: unknown, expected: unknown) => boolean,
): Check {
  return (actual, expected, message) => {
    if (holds(actual, expected)) return;
    const show = (value: unknown): string => inspect(value, { depth: 8 });
    raise(message, `Expected ${show(actual)} ${relation} ${show(expected)}`, { actual, expected, operator });
  };
}

function matches(text: unknown, pattern: unknown): boolean {
  return (pattern as RegExp).test(text as string);
}

export const equal = comparing('==', 'to equal', isLooselyEqual);
export const notEqual = comparing('!=', 'not to equal', (left, right) => !isLooselyEqual(left, right));
export const strictEqual = comparing('strictEqual', 'to be', Object.is);
export const notStrictEqual = comparing(
  'notStrictEqual',
  'not to be',
  (left, right) => !Object.is(left, right),
);
export const deepEqual = comparing('deepEqual', 'to deeply equal', (left, right) =>
  isDeepEqual(left, right, false),
);
export const notDeepEqual = comparing(
  'notDeepEqual',
  'not to deeply equal',
  (left, right) => !isDeepEqual(left, right, false),
);
export const deepStrictEqual = comparing('deepStrictEqual', 'to deeply equal', (left, right) =>
  isDeepEqual(left, right, true),
);
export const notDeepStrictEqual = comparing(
  'notDeepStrictEqual',
  'not to deeply equal',
  (left, right) => !isDeepEqual(left, right, true),
);
export const match = comparing(
  'match',
  'to match',
  (text, pattern) => typeof text === 'string' && matches(text, pattern),
);
export const doesNotMatch = comparing(
  'doesNotMatch',
  'not to match',
  (text, pattern) => typeof text === 'string' && !matches(text, pattern),
);

export function ok(actual: unknown, message?: Message): void {
  if (!actual)
    raise(message, 'The expression evaluated to a falsy value', { actual, expected: true, operator: '==' });
}

export function fail(message?: Message): never {
  raise(message, 'Failed', { operator: 'fail' });
}

export function ifError(actual: unknown): void {
  if (actual === undefined || actual === null) return;
  const what = actual instanceof Error ? actual.message : inspect(actual);
  raise(`ifError got unwanted exception: ${what}`, '', { actual, expected: null, operator: 'ifError' });
}

function fits(error: unknown, expected: unknown): boolean {
  if (expected instanceof RegExp) return expected.test(String(error));
  if (typeof expected === 'function') {
    if (expected.prototype !== undefined && error instanceof expected) return true;
    const isErrorClass = expected === Error || expected.prototype instanceof Error;
    return !isErrorClass && (expected as (error: unknown) => unknown)(error) === true;
  }
  if (!isObject(expected)) return true;
  const keys = [...Object.keys(expected), ...(expected instanceof Error ? ['name', 'message'] : [])];
  return (
    isObject(error) &&
    keys.every((key) => {
      const [actual, wanted] = [error, expected].map((each): unknown => Reflect.get(each, key));
      return wanted instanceof RegExp && typeof actual === 'string'
        ? wanted.test(actual)
        : key in error && isDeepEqual(actual, wanted, true);
    })
  );
}

function attempt(task: () => unknown): Thrown {
  if (typeof task !== 'function') throw new TypeError('The "fn" argument must be a function');
  try {
    task();
    return undefined;
  } catch (error) {
    return [error];
  }
}

function settle(task: Promise<unknown> | (() => Promise<unknown>)): Promise<Thrown> {
  return (typeof task === 'function' ? task() : task).then(
    () => undefined,
    (error: unknown) => [error],
  );
}

function expectThrown(operator: string, thrown: Thrown, expected: unknown, given: Message): void {
  const message = typeof expected === 'string' ? expected : given;
  const missing = `Missing expected ${operator === 'throws' ? 'exception' : 'rejection'}.`;
  if (thrown === undefined) raise(message, missing, { expected, operator });
  const [actual] = thrown;
  if (!fits(actual, expected))
    raise(message, `Expected ${inspect(actual)} to match ${inspect(expected)}`, {
      actual,
      expected,
      operator,
    });
}

function expectNothing(operator: string, thrown: Thrown, expected: unknown, given: Message): void {
  if (thrown === undefined) return;
  const [actual] = thrown;
  if (!fits(actual, expected)) throw actual;
  raise(typeof expected === 'string' ? expected : given, `Got unwanted exception: ${inspect(actual)}`, {
    actual,
    expected,
    operator,
  });
}

export function throws(task: () => unknown, expected?: unknown, message?: Message): void {
  expectThrown('throws', attempt(task), expected, message);
}

export function doesNotThrow(task: () => unknown, expected?: unknown, message?: Message): void {
  expectNothing('doesNotThrow', attempt(task), expected, message);
}

export async function rejects(
  task: Parameters<typeof settle>[0],
  expected?: unknown,
  message?: Message,
): Promise<void> {
  expectThrown('rejects', await settle(task), expected, message);
}

export async function doesNotReject(
  task: Parameters<typeof settle>[0],
  expected?: unknown,
  message?: Message,
): Promise<void> {
  expectNothing('doesNotReject', await settle(task), expected, message);
}

const CHECKS = {
  AssertionError,
  ok,
  fail,
  ifError,
  equal,
  notEqual,
  strictEqual,
  notStrictEqual,
  deepEqual,
  notDeepEqual,
  deepStrictEqual,
  notDeepStrictEqual,
  match,
  doesNotMatch,
  throws,
  doesNotThrow,
  rejects,
  doesNotReject,
};

export const strict = Object.assign((actual: unknown, message?: Message) => ok(actual, message), CHECKS, {
  equal: strictEqual,
  notEqual: notStrictEqual,
  deepEqual: deepStrictEqual,
  notDeepEqual: notDeepStrictEqual,
});
Object.assign(strict, { strict });

export default Object.assign(ok, CHECKS, { strict });
