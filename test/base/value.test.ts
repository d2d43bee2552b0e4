import vm from 'node:vm';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { fromBase64, toBase64 } from '../../src/base/base64.js';
import { errorOf, returned, threw } from '../../src/base/reply.js';
import { decodeValue, encodeValue } from '../../src/base/value.js';
import { runs } from '../support/scale.js';

const encode = (value: unknown) => encodeValue(value, 'value', 1e6);
const copy = (value: unknown) => decodeValue(encode(value));

test('any value comes back as it went, in well-formed text with no line break', () => {
  const key = fc.oneof(fc.constantFrom('$', 'v', '__proto__', 'toJSON'), fc.string());
  const anything = fc.anything({
    key,
    withBigInt: true,
    withDate: true,
    withMap: true,
    withSet: true,
    withTypedArray: true,
    stringUnit: 'binary',
  });
  fc.assert(
    fc.property(
      fc.oneof(anything, fc.constantFrom(-0, '\ud800', [undefined], /a/giu, new ArrayBuffer(3))),
      (value) => {
        const text = encode(value);
        expect(decodeValue(text)).toEqual(value);
        expect(encode(decodeValue(text))).toBe(text);
        expect(text.isWellFormed() && !text.includes('\n')).toBe(true);
      },
    ),
    { numRuns: runs(500) },
  );
});

test('what JSON holds is written as JSON', () => {
  expect(encode({ a: [1, 'two', null, true] })).toBe('{"a":[1,"two",null,true]}');
});

test("another realm's values are recognised", () => {
  const foreign = vm.runInNewContext(
    '[new Map([[1, new Set([2])]]), new Date(5), new Uint16Array([7]), { a: 1 }]',
  );
  expect(copy(foreign)).toStrictEqual([
    new Map([[1, new Set([2])]]),
    new Date(5),
    new Uint16Array([7]),
    { a: 1 },
  ]);
});

test('an instance goes as its toJSON, or else as its own fields; a Buffer as its bytes', () => {
  class Point {
    x = 1;
  }
  expect(copy([new URL('http://a/'), new Point(), Buffer.from('abc').subarray(1)])).toStrictEqual([
    'http://a/',
    { x: 1 },
    new Uint8Array([98, 99]),
  ]);
});

test('an error keeps its type, stack, cause and fields', () => {
  const error = Object.assign(new RangeError('outer', { cause: new Error('inner') }), { code: 7n });
  const back = copy(error) as Error;
  expect(back).toBeInstanceOf(RangeError);
  expect(back).toMatchObject({ message: 'outer', stack: error.stack, code: 7n, cause: { message: 'inner' } });
});

test('an error decodes whatever its name is, and never gets the frames of its decoder', () => {
  expect(decodeValue('~{"$":"Error","v":{"name":{"toString":0},"stack":"s"}}')).toHaveProperty('stack', 's');
  expect(decodeValue('~{"$":"Error","v":{}}')).toHaveProperty('stack', undefined);
});

test('what cannot cross is refused by its path', () => {
  const loop = { list: [] as unknown[] };
  loop.list.push(loop);
  expect(() => encode(loop)).toThrow('value.list[0] contains itself');
  expect(() => encode({ a: [() => 1] })).toThrow('value.a[0] is a function');
  expect(() => encode({ pending: Promise.resolve() })).toThrow('value.pending is a Promise');
  expect(() => encode({ keys: new Map().keys() })).toThrow('value.keys is a Map Iterator');
  expect(() => encode(JSON.parse('['.repeat(129) + ']'.repeat(129)))).toThrow('nested more than 128 deep');
});

test('a small graph that would unfold into a huge tree is refused at the limit', () => {
  let value: unknown = [];
  for (let level = 0; level < 100; level++) value = [value, value];
  expect(() => encode(value)).toThrow(RangeError);
});

test('a result or an error that cannot cross still gives its caller a reply', () => {
  expect(errorOf(returned({ f() {} })).message).toBe(
    "The method ran, but its result.f is a function, which can't be sent in a call.",
  );
  const error = Object.assign(new TypeError('bad'), { code: 'E_BAD', retry: () => 1 });
  expect(errorOf(threw(error)).cause).toMatchObject({ name: 'TypeError', message: 'bad', code: 'E_BAD' });
  expect(errorOf(threw(Object.create(null))).message).toBe('a value that has no text form');
});

test("base64 agrees with Node's", () => {
  fc.assert(
    fc.property(fc.uint8Array(), (bytes) => {
      expect(toBase64(bytes)).toBe(Buffer.from(bytes).toString('base64'));
      expect(fromBase64(toBase64(bytes))).toEqual(bytes);
    }),
  );
});

test('a subclass of Map or Set goes as its entries, whatever its iterator and tag', () => {
  class Values extends Map {
    get [Symbol.toStringTag]() {
      return 'Values';
    }
    [Symbol.iterator]() {
      return this.values();
    }
  }
  expect(copy(new Values([['a', { n: 1 }]]))).toStrictEqual(new Map([['a', { n: 1 }]]));
});
