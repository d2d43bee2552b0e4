import { describe, expect, test } from 'vitest';
import { programOf, Solo } from '../support/realm.js';
import { expectSameState, twinOf } from './support.js';

const CLASSES = `
  let constructed = 0;
  class Account {
    #cents; #log = [++constructed]; label = 'open';
    constructor({ cents } = { cents: constructed++ }) { this.#cents = cents; }
    #double() { return this.#cents * 2; }
    get doubled() { return this.#double(); }
    doubler() { return this.#double.bind(this); }
    static is(value) { return #cents in value; }
  }
  class Savings extends Account { #rate = 0.5; get rate() { return this.#rate; } }
  class Tally extends Map { #reads = 0; get(key) { this.#reads++; return super.get(key); } get reads() { return this.#reads; } }
  class Stack extends Array { top() { return this.at(-1); } }
  class Denied extends Error { #why; constructor(why) { super('denied'); this.#why = why; } get why() { return this.#why; } }
  class Stamp extends (class { constructor(target) { return target; } }) { #mark = 7; static of(value) { return value.#mark; } }
  function Legacy(n) { this.n = n; }
  Legacy.prototype.next = function () { return this.n + 1; };
  const EARLY = Symbol('early');
  const secrets = new WeakMap();
  const descriptor = Object.getOwnPropertyDescriptor;
  const throws = (attempt) => { try { attempt(); return false; } catch { return true; } };
`;

/** What code can observe, a function body that makes a value, and a test of the value `v`. */
const OBSERVABLE: [string, string, string][] = [
  [
    'special numbers',
    'return [-0, NaN, -Infinity, 2 ** 53, -5, 1e-320]',
    'v.every((n, i) => Object.is(n, [-0, NaN, -Infinity, 2 ** 53, -5, 1e-320][i]))',
  ],
  ['lone surrogates', `return { '\\udc00': 'a\\ud800é' }`, `v['\\udc00'] === 'a\\ud800é'`],
  ['BigInts', 'return [-(2n ** 200n), 0n]', 'v[0] === -(2n ** 200n) && v[1] === 0n'],
  [
    'symbols',
    `const s = Symbol('s'); return [Symbol.for('r'), Symbol.iterator, EARLY, s, { [s]: 1 }, Symbol()]`,
    `v[0] === Symbol.for('r') && v[1] === Symbol.iterator && v[2] === EARLY && v[4][v[3]] === 1 && v[3].description === 's' && v[5].description === undefined`,
  ],
  [
    'shared references and cycles',
    'const a = {}; a.a = a; return [a, a, {}]',
    'v[0] === v[1] && v[0].a === v[0] && v[0] !== v[2]',
  ],
  [
    'the order of keys',
    'const o = { b: 1, a: 2, 5: 0, c: 3 }; delete o.b; o.b = 4; return o',
    `Object.keys(v).join() === '5,a,c,b'`,
  ],
  [
    'an own __proto__',
    `return JSON.parse('{"__proto__":{"x":1}}')`,
    `v.x === undefined && descriptor(v, '__proto__').value.x === 1`,
  ],
  [
    'descriptors',
    `return Object.defineProperties({}, { a: { value: 1 }, b: { get: Legacy, enumerable: true } })`,
    `!descriptor(v, 'a').writable && !descriptor(v, 'a').enumerable && descriptor(v, 'b').get === Legacy`,
  ],
  [
    'holes and extra keys of arrays',
    'const a = [1, , 3]; a.length = 4e9; a.x = 1; return a',
    '!(1 in v) && v[2] === 3 && v.length === 4e9 && v.x === 1',
  ],
  [
    'frozen, sealed and closed objects',
    'return [Object.freeze([{}]), Object.seal({ a: {} }), Object.preventExtensions({ a: 1 })]',
    'Object.isFrozen(v[0]) && Object.isSealed(v[1]) && !Object.isFrozen(v[1]) && !Object.isExtensible(v[2]) && !Object.isSealed(v[2])',
  ],
  [
    'prototypes',
    'return [Object.create(null), Object.create({ x: 1 }), new Legacy(1)]',
    'Object.getPrototypeOf(v[0]) === null && v[1].x === 1 && v[2].next() === 2',
  ],
  [
    'a Map and a Set',
    'const k = {}; return [new Map([[k, 1], [NaN, k]]), new Set([2, k, 1])]',
    'v[0].get(v[0].get(NaN)) === 1 && [...v[1]][1] === v[0].get(NaN)',
  ],
  [
    'a Map that has lost its prototype',
    'return Object.setPrototypeOf(new Map([[1, 2]]), null)',
    'Map.prototype.get.call(v, 1) === 2',
  ],
  [
    'dates',
    'return [new Date(5), new Date(NaN)]',
    'v[0].getTime() === 5 && Number.isNaN(v[1].getTime()) && v[0] instanceof Date',
  ],
  [
    'a RegExp and its lastIndex',
    `const r = /a\\/./gsu; r.exec('xa/b'); return r`,
    `v.lastIndex === 4 && String(v) === '/a\\\\/./gsu'`,
  ],
  [
    'errors',
    `const e = Object.assign(new RangeError('r', { cause: 1 }), { code: 'E' }); return [e, e.stack]`,
    `v[0] instanceof RangeError && v[0].stack === v[1] && v[0].cause === 1 && Object.keys(v[0]).join() === 'code' && Object.prototype.toString.call(v[0]) === '[object Error]'`,
  ],
  [
    'boxed primitives',
    `return [Object(-0), Object('ab'), Object(1n), Object(false), Object(EARLY)]`,
    `Object.is(v[0].valueOf(), -0) && v[1][1] === 'b' && v[2] + 1n === 2n && v[3] instanceof Boolean && v[4].valueOf() === EARLY`,
  ],
  [
    'views that share a buffer',
    'const b = new ArrayBuffer(16); new Uint8Array(b).fill(1); return [new Uint16Array(b, 2, 3), new DataView(b, 2)]',
    '(v[0][0]++, v[1].getUint16(0, true) === v[0][0] && v[0][1] === 257 && v[0].length === 3)',
  ],
  [
    'a hidden property of a long typed array',
    `return Object.defineProperty(new Float64Array(5000).fill(2), 'x', { value: 1 })`,
    'v.x === 1 && v[4999] === 2',
  ],
  [
    'a resizable buffer and its views',
    'const b = new ArrayBuffer(8, { maxByteLength: 16 }); const v = [new Uint8Array(b).fill(3), new Uint8Array(b, 0, 4), new DataView(b, 6, 2)]; b.resize(4); return v',
    'v[0].length === 4 && (v[0].buffer.resize(12), v[0].length === 12 && v[1].length === 4 && v[2].byteOffset === 6 && v[0][3] === 3)',
  ],
  [
    'an arguments object',
    'return (function () { return arguments; })(1, 2)',
    `[...v].join() === '1,2' && String(v) === '[object Arguments]'`,
  ],
  [
    'private fields, methods and brands',
    'return [new Savings({ cents: 4 }), Object.create(Account.prototype)]',
    `v[0].doubled === 8 && v[0].rate === 0.5 && v[0].label === 'open' && Account.is(v[0]) && !Account.is(v[1])`,
  ],
  ['a public field that was deleted', 'const a = new Account(); delete a.label; return a', `!('label' in v)`],
  [
    'private fields on a foreign object',
    'return new Stamp(new Date(1))',
    'Stamp.of(v) === 7 && v.getTime() === 1',
  ],
  [
    'subclasses of built-ins',
    `const t = new Tally([[1, 2]]); t.get(1); return [t, Stack.of(1, 2), new Denied('no')]`,
    `v[0].reads === 1 && v[0].get(1) === 2 && v[1].top() === 2 && Array.isArray(v[1]) && v[2].why === 'no'`,
  ],
  [
    'weak entries with reachable keys',
    'const k = {}, j = {}; secrets.set(k, j).set(j, 2).set(Math, 3).set({}, 4); return [k, new WeakSet([k])]',
    'secrets.get(secrets.get(v[0])) === 2 && secrets.get(Math) === 3 && v[1].has(v[0])',
  ],
  [
    'settled promises',
    'const o = {}, no = Promise.reject(o); no.catch(() => {}); return [o.p = Promise.resolve(o), no]',
    '(await v[0]).p === v[0] && (await v[1].catch((o) => o.p === v[0]))',
  ],
  [
    'proxies',
    'return new Proxy({ n: 1 }, { get: (target, key) => key === "n" ? target.n++ : undefined })',
    'v.n === 1 && v.n === 2',
  ],
  [
    'revocable proxies',
    'const gone = Proxy.revocable({}, {}); gone.revoke(); return [Proxy.revocable({ n: 1 }, {}), gone.proxy]',
    'v[0].proxy.n === 1 && (v[0].revoke(), throws(() => v[0].proxy.n)) && throws(() => v[1].n)',
  ],
  [
    'bound functions',
    'return [Math.max.bind(null, 5), new Account({ cents: 2 }).doubler()]',
    `v[0](1) === 5 && v[0].name === 'bound max' && v[1]() === 4`,
  ],
  [
    'closures that share a variable',
    'let n = 1; const step = 2; const o = { add: () => (n += step), get n() { return n; } }; o.add(); return o',
    `v.add() === 5 && v.n === 5 && v.add.name === 'add'`,
  ],
  [
    'closures that make closures',
    'let n = 0; return [() => () => ++n, () => n]',
    'v[0]()() === 1 && v[1]() === 1',
  ],
  [
    'the closures of each turn of a loop',
    'const all = []; for (let i = 0; i < 2; i++) all.push(() => i++, () => i); return all',
    'v[2]() === 1 && v[3]() === 2 && v[1]() === 0',
  ],
  [
    'closures in switch and catch',
    'switch (1) { case 1: let a = 1; try { throw 5; } catch (e) { return [() => a++ + e++, () => a + e]; } }',
    'v[0]() === 6 && v[1]() === 8',
  ],
  [
    'the this of an arrow function',
    'const o = { n: 1, make() { return () => this; } }; o.self = o.make(); return o',
    'v.self() === v',
  ],
  [
    'closures with defaults and patterns',
    'const k = { n: 0, toString() { return `k${this.n++}`; } }; return [k, ({ [k]: a }, [b, ...c] = [k.n++]) => a + b, { [k]() { return k; } }]',
    'v[0].n === 1 && v[1]({ k1: 1 }, [2]) === 3 && v[1].length === 1 && v[2].k0() === v[0]',
  ],
  [
    'async functions and generator functions',
    'const n = [1]; return [async () => n, function* () { yield n; }, async function* () { yield n; }]',
    '(await v[0]()) === v[1]().next().value && (await v[2]().next()).value[0] === 1',
  ],
  [
    'recursive closures and their properties',
    'function Even(n) { return n === 0 || odd(n - 1); } const odd = (n) => n > 0 && Even(n - 1); Even.prototype.x = Even.y = 1; return Even',
    'v(4) && !v(3) && v.prototype.constructor === v && v.prototype.x + v.y === 2',
  ],
  [
    'the this of a call through a shared variable',
    'let f; f = function () { return this; }; return () => f()',
    'v() === undefined',
  ],
  [
    'the stack traces of closures',
    `const o = {}; o.f = () => new Error('x').stack.split('\\n')[1]; o.before = o.f(); return o`,
    `v.f() === v.before && /service.ts:\\d+/.test(v.before)`,
  ],
];

const SERVICE = `${CLASSES}
  const makers = [${OBSERVABLE.map(([, make]) => `() => { ${make} }`).join(',\n')}];
  const checks = [${OBSERVABLE.map(([, , check]) => `async (v) => ${check}`).join(',\n')}];
  export default class {
    values = [];
    make(index) { this.values[index] = makers[index](); }
    check(index) { return checks[index](this.values[index]); }
    constructed() { return constructed; }
  }`;

describe.each([
  ['made by a call', SERVICE, true],
  ['made by the bootstrap', SERVICE.replace('values = []', 'values = makers.map((make) => make())'), false],
])('of a value %s, a restore keeps', (_, source, isLate) => {
  let built: ReturnType<typeof programOf> | undefined;

  test.each(OBSERVABLE.map(([name], index) => [name, index] as const))('%s', async (_, index) => {
    const original = new Solo(await (built ??= programOf(source)));
    if (isLate) original.call('make', index);
    const twin = twinOf(original);
    expect([original.call('check', index), twin.call('check', index)]).toEqual([true, true]);
    expect(twin.call('constructed')).toBe(original.call('constructed'));
    expectSameState(twinOf(twin), original);
  });
});
