import { expect, test } from 'vitest';
import { programOf, Solo, solo } from '../support/realm.js';
import { expectSameState, twinOf } from './support.js';

/** What a call does, and how the refusal starts. */
const REFUSED: [string, string][] = [
  [
    `this.#orders.set('a7', { onFill: () => this.#orders })`,
    'this.#orders.get("a7").onFill is a function (service.ts:LINE) that was made after start-up and uses #orders',
  ],
  [
    'this.f = () => super.toString()',
    'this.f is a function (service.ts:LINE) that was made after start-up and uses super',
  ],
  [
    'this.f = () => arguments',
    'this.f is a function (service.ts:LINE) that was made after start-up and uses arguments',
  ],
  [
    'this.f = { [this.#orders.size]() {} }',
    'this.f[0] is a function (service.ts:LINE) that was made after start-up and uses a private name',
  ],
  [
    'this.f = () => later; if (this.f) return; const later = {}',
    'this.f is a function (service.ts:LINE) that was made after start-up and uses later, which was never initialised',
  ],
  [
    'this.f = ((n, f = () => n++) => f)(0)',
    `this.f is a function (service.ts:LINE) that was made in a parameter's default`,
  ],
  [
    'this.x = new (class {})()',
    'this.x.__proto__.constructor is a class (service.ts:LINE) that was made after start-up',
  ],
  ['cache = new Promise(() => {})', 'cache (service.ts:1) is a pending promise'],
  [
    'new Promise((resolve) => { cache = [{ resolve }]; })',
    'cache[0].resolve (service.ts:1) is the resolve or reject function of a promise',
  ],
  [
    'new Promise((done) => { this.f = () => done(); })',
    'this.f → done (service.ts:LINE) is the resolve or reject function',
  ],
  [`this['a b'] = new Set([1, (function* () {})()])`, 'this["a b"].keys()[1] is a generator'],
  ['this.x = (async function* () {})()', 'this.x is a generator'],
  ['this.x = new Map([[[].values(), 1]])', 'this.x.keys()[0] is an iterator'],
  [`this.x = Promise.resolve('a'.matchAll(/a/g))`, 'this.x.[[Result]] is an iterator'],
  ['Service.keep(new Map().keys())', 'this.constructor.#kept is an iterator'],
  ['weak.set(this, new Set().values())', 'weak.get(an object) (service.ts:1) is an iterator'],
  [
    'Array.prototype.x = new Intl.Collator()',
    'Array.prototype.x is an Intl.Collator that was made after start-up',
  ],
  [
    'globalThis.x = new Intl.NumberFormat().format',
    'globalThis.x is a function that Lockstep or a built-in made after start-up',
  ],
  [
    `this.x = new Intl.Segmenter().segment('a')`,
    'this.x.__proto__.containing is a built-in function with hidden state',
  ],
  ['this.x = group("other").method', 'this.x is a function that Lockstep or a built-in made after start-up'],
  ['this.x = transient(new Date())', `this.x is transient, but a restore can't make an empty one`],
  ['this.x = new Frozen()', 'this.x is an instance of a frozen subclass with private members'],
  ['try { new Failing(); } catch {}', 'cache (service.ts:1) is an object whose constructor failed part way'],
  [
    'this.x = new Error(); Error.prepareStackTrace = () => { throw new Error("no"); }',
    `this.x is an error whose stack can't be read (no)`,
  ],
  [
    'for (let i = 0; i < 1000; i++) cache = { next: cache ?? [].keys() }',
    `cache${'.next'.repeat(10)}…${'.next'.repeat(12)} (service.ts:1) is an iterator`,
  ],
];
const HEAD = `import { group, transient } from 'lockstep/service'; let cache; const weak = new WeakMap();
  class Frozen extends Map { #x; } Object.freeze(Frozen);
  class Failing { #a = (cache = this); #b = this.missing(); }
  export default class Service { #orders = new Map(); static #kept; static keep(value) { Service.#kept = value; }`;
let built: ReturnType<typeof programOf> | undefined;

test.each(REFUSED.map(([code, start], index) => [code, start, index] as const))(
  'a checkpoint is refused, with the path, after %s',
  async (_, start, index) => {
    built ??= programOf(`${HEAD}\n${REFUSED.map(([code], at) => `call${at}() { ${code}; }`).join('\n')} }`);
    const service = new Solo(await built);
    service.save();
    service.call(`call${index}`);
    expect(() => service.save()).toThrow(start.replace('LINE', String(index + 5)));
  },
);

test('a refusal says what to do, and leaves the service able to run and to checkpoint later', async () => {
  const service = await solo(`const counter = () => { let n = 0; return () => ++n; };
    export default class { next = counter(); hang() { this.p = new Promise(() => {}); } mend() { delete this.p; return this.next(); } }`);
  service.call('hang');
  expect(() => service.save()).toThrow(/Await it within the call.*transient\(\)/);
  expect(service.call('mend')).toBe(1);
  expect(twinOf(service).call('mend')).toBe(2);
});

test.each([
  ['generator', '(function* () { for (let id = 0; ; ) yield id++; })()'],
  ['iterator', '[1, 2, 3].values()'],
])("the bootstrap's %s is refused, since nothing shows how far it has run", async (kind, code) => {
  const service = await solo(
    `const ids = ${code}; export default class { next() { return ids.next().value; } }`,
  );
  service.call('next');
  expect(() => service.save()).toThrow(new RegExp(`^ids \\(service.ts:1\\) is an? ${kind}`));
});

const SLEEP = 'const sleep = (ms) => new Promise((resolve) => setTimeout(resolve, ms));';

test('work that the constructor left unfinished runs once, whether the checkpoint comes before or after', async () => {
  const service = await solo(`${SLEEP} export default class {
    loads = 0; draft = [];
    ready = this._load(this.draft);
    async _load(draft) { await sleep(5000); return [++this.loads, draft]; }
    note() { this.draft.push('noted'); this.draft = []; }
    get() { return this.ready; }
  }`);
  service.call('note');
  const before = twinOf(service);
  for (const each of [service, before]) each.advance(5000);
  expectSameState(before, service);
  const after = twinOf(service);
  after.advance(10_000);
  for (const each of [service, before, after]) expect(each.call('get')).toEqual([1, ['noted']]);
});

test("the bootstrap's resolve function works before its promise settles, and does nothing afterwards", async () => {
  const service = await solo(`export default class {
    runs = 0; format = new Intl.NumberFormat('en').format;
    gate = new Promise((resolve) => { this._open = resolve; }).then((value) => [value, ++this.runs]);
    async open(value) { this._open(value); return [...(await this.gate), this.runs, this.format(1000)]; }
  }`);
  const early = twinOf(service);
  expect(early.call('open', 'a')).toEqual(['a', 1, 1, '1,000']);
  expect(twinOf(twinOf(early)).call('open', 'b')).toEqual(['a', 1, 1, '1,000']);
});

test.each([
  ['a function of the bootstrap has moved on to another wait', 'this._first()'],
  ["a call has added a reaction to the bootstrap's promise", 'void this.second.then(() => this.steps++)'],
])('a checkpoint is refused while %s', async (_, action) => {
  const service = await solo(`export default class {
    steps = 0;
    second = new Promise((resolve) => { this._second = resolve; });
    constructor() { void (async () => { await new Promise((resolve) => { this._first = resolve; }); await this.second; this.steps++; })(); }
    act() { ${action}; }
  }`);
  service.call('act');
  expect(() => service.save()).toThrow(
    /^this._second is .* from start-up, whose unfinished work has moved on/,
  );
});

test("a closure's constant that was set, or that settled, after the bootstrap is refused", async () => {
  const set = await solo(`${SLEEP} export default class {
    constructor() { void (async () => { this.get = () => config; await sleep(5); const config = {}; })(); } }`);
  const settled = await solo(`${SLEEP} export default class {
    constructor() { const ready = sleep(5); this.wait = () => ready; } }`);
  set.advance(5);
  settled.advance(5);
  expect(() => set.save()).toThrow(
    'this.get is code with a variable that was initialised only after start-up',
  );
  expect(() => settled.save()).toThrow(/^this.wait → ready \(service.ts:2\) is a constant .* onStart\(\)/);
});
