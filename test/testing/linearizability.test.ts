import { runInNewContext } from 'node:vm';
import { describe, expect, test } from 'vitest';
import { checkLinearizable, type Model, type Operation } from '../../src/testing.js';
import { Fingerprints } from '../../src/testing/linearizability/fingerprint.js';

function op<Input>(input: Input, output: unknown, call: number, end: number): Operation<Input> {
  return { client: 0, input, output, call, return: end };
}
const write = (value: unknown, call: number, end: number) => op<unknown>({ value }, undefined, call, end);
const read = (value: unknown, call: number, end: number) => op<unknown>('read', value, call, end);
const register: Model<unknown, unknown, unknown> = {
  init: () => 0,
  step: (state, input, output) =>
    input === 'read' ? [Object.is(output, state), state] : [true, (input as { value: unknown }).value],
};
const verdictOf = (...history: Operation[]) => checkLinearizable(register, history).verdict;

/** For each input, the states that allow it and where it leads from them. */
const machine = (table: Record<string, Record<number, number>>): Model<number, string, unknown> => ({
  init: () => 0,
  step: (state, input) => [state in table[input]!, table[input]![state] ?? state],
});

/** Every order of the appends leaves another state, and the last operation refuses them all. */
const appends: Model<string, { key?: string; text?: string }, unknown> = {
  init: () => '',
  partition: ({ key }) => key,
  step: (state, { text }) => [text !== undefined, `${state}${text}`],
};
const hard = (padding = '') => [
  ...Array.from({ length: 20 }, (_, id) => op({ text: `${id},${padding}` }, true, 0, 1)),
  op({}, true, 2, 3),
];

describe('verdicts', () => {
  test('an empty history is legal', () => {
    expect(checkLinearizable(register, [])).toEqual({ verdict: 'ok', order: [] });
  });

  test('a stale read is named, with the order and the state before it', () => {
    const result = checkLinearizable(register, [write(1, 0, 1), read(1, 4, 5), write(2, 2, 3)]);
    expect(result).toMatchObject({ verdict: 'illegal', order: [0, 2], state: 2, stuck: 1 });
    expect(result).toHaveProperty(
      'message',
      expect.stringContaining("history[1] (client 0, input 'read', output 1"),
    );
  });

  test('equal times are concurrent', () => {
    expect(verdictOf(write(1, 0, 1), read(0, 1, 2))).toBe('ok');
    expect(verdictOf(write(1, 0, 1), read(0, 1.5, 2))).toBe('illegal');
  });

  test('an unknown operation takes effect after its call, once or never', () => {
    const unknown = write(1, 2, Infinity);
    expect(verdictOf(unknown, read(0, 3, 4))).toBe('ok');
    expect(verdictOf(unknown, read(0, 3, 4), read(1, 5, 6))).toBe('ok');
    expect(verdictOf(unknown, read(1, 0, 1))).toBe('illegal');
    expect(verdictOf(unknown, read(1, 3, 4), write(2, 5, 6), read(1, 7, 8))).toBe('illegal');
  });

  test('a write that changes nothing where it starts can still take effect later', () => {
    expect(verdictOf(write(0, 0, 9), write(1, 1, 2), read(1, 3, 4), read(0, 5, 6))).toBe('ok');
  });

  test('operations that can be overwritten together are not taken to be so apart', () => {
    // `reset` can follow `a`, or `a` and `b`, but not `b` alone. And `last` needs `a` after `reset`.
    const model = machine({
      a: { 0: 1, 4: 5 },
      b: { 0: 3, 1: 2 },
      reset: { 0: 4, 1: 4, 2: 4 },
      last: { 5: 5 },
    });
    const history = [op('a', 0, 0, 3), op('b', 0, 0, 4), op('reset', 0, 0, 1), op('last', 0, 5, 6)];
    expect(checkLinearizable(model, history).verdict).toBe('illegal');
  });

  test('of two unknown operations that would do, the one needed later is saved', () => {
    const model = machine({ any: { 0: 1, 2: 3 }, once: { 0: 1 }, first: { 1: 2 }, second: { 3: 3 } });
    const unknowns = ['any', 'once'].map((input) => op(input, undefined, 0, Infinity));
    const history = [...unknowns, op('first', 0, 1, 2), op('second', 0, 3, 4)];
    expect(checkLinearizable(model, history)).toEqual({ verdict: 'ok', order: [1, 2, 0, 3] });
  });

  test('of two equal operations, the later one takes effect if the earlier had none', () => {
    const model = machine({ twin: { 0: 0, 1: 2, 2: 3 }, start: { 0: 1 }, look: { 2: 2 } });
    const twins = [op('twin', 0, 0, 5), op('twin', 0, 2, 6)];
    const history = [...twins, op('start', 0, 0, 1), op('look', 0, 3, 4), op('look', 0, 7, 8)];
    expect(checkLinearizable(model, history)).toEqual({ verdict: 'ok', order: [0, 2, 1, 3, 4] });
  });

  test('partitions are told apart by value', () => {
    const model = { ...register, partition: () => ['one', 'key'] };
    const result = checkLinearizable(model, [write(1, 0, 1), read(0, 2, 3)]);
    expect(result).toMatchObject({ verdict: 'illegal', partition: ['one', 'key'] });
  });

  test('a long history does not overflow the stack', () => {
    const history = Array.from({ length: 15_000 }, (_, time) =>
      time % 2 ? read(time - 1, time, time) : write(time, time, time),
    );
    expect(checkLinearizable(register, history).verdict).toBe('ok');
  });
});

describe('bounds', () => {
  test('maxSteps bounds the calls of step', () => {
    let calls = 0;
    const step: typeof appends.step = (...values) => (calls++, appends.step(...values));
    const result = checkLinearizable({ ...appends, step }, hard(), { maxSteps: 5000 });
    expect(result).toEqual({
      verdict: 'unknown',
      message: expect.stringMatching(/maxSteps \(5000\).*history\[20\]/),
    });
    expect(calls).toBeLessThanOrEqual(5000);
  });

  test('timeoutMs ends a search', () => {
    const result = checkLinearizable(appends, hard(), { timeoutMs: 5 });
    expect(result).toEqual({ verdict: 'unknown', message: expect.stringContaining('timeoutMs (5)') });
  });

  test('the memory limit ends a search', () => {
    const padding = 'x'.repeat(2 ** 24);
    const model = { ...appends, key: (state: string) => String(state.length) };
    const history = hard().map((operation, id) => ({ ...operation, output: id }));
    const step: typeof appends.step = (state, { text }) => [
      text !== undefined,
      padding + 'x'.repeat((state.length % 2 ** 24) + 1),
    ];
    const result = checkLinearizable({ ...model, step }, [...history, ...history], { timeoutMs: Infinity });
    expect(result).toEqual({ verdict: 'unknown', message: expect.stringContaining('memory limit') });
  });

  test('a hard partition does not hide an illegal one', () => {
    const history = [...hard(), op({ key: 'easy' }, true, 8, 9)];
    const result = checkLinearizable(appends, history, { maxSteps: 20_000 });
    expect(result).toMatchObject({ verdict: 'illegal', partition: 'easy', stuck: 21 });
  });
});

class Point {
  constructor(readonly x: number) {}
}
class Secret {
  #value: number;
  constructor(value: number) {
    this.#value = value;
  }
  add(amount: number) {
    return (this.#value += amount);
  }
}
const compiledFields = new WeakMap<object, number>();
class Compiled {
  constructor(value: number) {
    compiledFields.set(this, value);
  }
}

describe('states', () => {
  const shared = {};
  const makers: Record<string, (n: number) => unknown> = {
    'signed zero': (n) => (n ? -0 : 0),
    'number and bigint': (n) => [n ? 1n : 1],
    'text that looks like two items': (n) => (n ? ['a,1"b'] : ['a', 'b']),
    hole: (n) => (n ? Array(1) : [undefined]),
    'property of an array': (n) => Object.assign([1], { n }),
    'order of keys': (n) =>
      new Map(
        n
          ? [
              [1, 1],
              [2, 2],
            ]
          : [
              [2, 2],
              [1, 1],
            ],
      ),
    'hidden property': (n) => Object.defineProperty({}, Symbol.for('n'), { value: n }),
    aliasing: (n) => [shared, n ? shared : {}],
    prototype: (n) => (n ? new Point(1) : { x: 1 }),
    set: (n) => new Set([n]),
    date: (n) => new Date(n),
    'typed array': (n) => Float64Array.of(n),
    buffer: (n) => Buffer.of(n),
    instance: (n) => new Point(n),
    'other context': runInNewContext('(n) => ({ map: new Map([[1, new Set([new Date(n)])]]) })'),
    cycle: (n) => ((list: unknown[]) => (list.push(list), list))([n]),
    'deep list': (n) => Array.from({ length: 20_000 }).reduce((next) => ({ next }), n),
  };

  test.each(Object.entries(makers))('are compared by value: %s', (_, make) => {
    const fingerprints = new Fingerprints();
    expect(fingerprints.of(make(1))).toBe(fingerprints.of(make(1)));
    expect(fingerprints.of(make(1))).not.toBe(fingerprints.of(make(0)));
  });

  test.each<[string, (n: number) => unknown]>([
    ['private field', (n) => new Secret(n)],
    [
      'inherited private field',
      (
        (Child) => (n: number) =>
          new Child(n)
      )(class extends Secret {}),
    ],
    ['compiled private field', (n) => new Compiled(n)],
    ['closure', (n) => ({ get: () => n })],
    ['getter', (n) => Object.defineProperty({}, 'n', { get: () => n })],
    ['proxy', (n) => new Proxy({}, { get: () => n })],
    ['built-in with hidden data', (n) => new RegExp(String(n))],
  ])('are never merged when data is hidden: %s', (_, make) => {
    const fingerprints = new Fingerprints();
    expect(fingerprints.of(make(1))).not.toBe(fingerprints.of(make(0)));
  });

  test.each([
    ['0 and -0', 0, -0],
    ['equal objects that the history shares', {}, {}],
    ['long texts', `${'x'.repeat(20_000)}\ud800`, `${'x'.repeat(20_000)}\ud801`],
  ])('the search keeps apart %s', (_, a, b) => {
    for (const last of [a, b]) expect(verdictOf(write(a, 0, 1), write(b, 0, 1), read(last, 2, 3))).toBe('ok');
  });

  test('key merges states that would be kept apart', () => {
    const model: Model<Secret, number, unknown> = {
      init: () => new Secret(0),
      step: (state, amount) => [amount > 0, new Secret(state.add(0) + amount)],
    };
    const history = [...Array.from({ length: 8 }, (_, id) => op(id + 1, true, 0, 1)), op(0, true, 2, 3)];
    const key = (state: Secret) => String(state.add(0));
    expect(checkLinearizable(model, history, { maxSteps: 10_000 }).verdict).toBe('unknown');
    expect(checkLinearizable({ ...model, key }, history, { maxSteps: 10_000 }).verdict).toBe('illegal');
  });
});

describe('mistakes', () => {
  const history = [op(1, 3, 0, 3), op(2, 2, 1, 2)];

  test.each([undefined, [1, 0]])('a step that mutates its state is refused, with hint %j', (hint) => {
    const model: Model<number[], number, unknown> = {
      init: () => [],
      step: (list, item) => [list.push(item) > 0, list],
    };
    expect(() => checkLinearizable(model, history, { hint })).toThrow(/mutated its state at history\[\d\]/);
  });

  test('a step that mutates a private field is refused', () => {
    const model: Model<Secret, number, unknown> = {
      init: () => new Secret(0),
      step: (state, amount, output) => [state.add(amount) === output, state],
    };
    expect(() => checkLinearizable(model, history)).toThrow('must not mutate its state');
  });

  test('a step that throws is reported with its operation', () => {
    const cause = new Error('no such account');
    const step = () => {
      throw cause;
    };
    expect(() => checkLinearizable({ init: () => 0, step }, history)).toThrow(
      expect.objectContaining({ cause, message: expect.stringMatching(/history\[0\].*no such account/) }),
    );
  });

  test.each([[true], [[true]], [[1, 0]], [Promise.resolve([true, 0])]])(
    'a step that gives %o is refused',
    (result) => {
      const model = { init: () => 0, step: () => result as never };
      expect(() => checkLinearizable(model, history)).toThrow(/must return a pair.*history\[0\]/);
    },
  );

  test.each([
    [null, 'history[1] must be an object'],
    [{ client: 0, call: 0, return: 1 }, 'history[1] has no "input"'],
    [read(0, 2, 1), 'history[1] returns at 1, before its call at 2'],
    [read(0, NaN, 1), 'history[1].call must be a finite number'],
    [read(0, 0, NaN), 'history[1].return must be a number'],
    [read(0, 0, null as never), 'history[1].return must be a number'],
    [read(0, 0, Infinity), 'history[1] never returned'],
  ])('a bad operation is named: %j', (operation, message) => {
    expect(() => verdictOf(read(0, 0, 1), operation as Operation)).toThrow(message);
  });

  test.each([
    [{ init: () => 0 }, [], {}, 'model.step must be a function'],
    [register, 'text', {}, 'history must be an array'],
    [register, [], { timeoutMs: NaN }, 'options.timeoutMs must be a number'],
    [register, [], { hint: 1 }, 'options.hint must be an array'],
    [register, [], { timeout: 1 }, 'There is no option "timeout"'],
  ])('a bad argument is named: %#', (model, operations, options, message) => {
    expect(() => checkLinearizable(model as never, operations as never, options as never)).toThrow(message);
  });
});
