import { describe, expect, test } from 'vitest';
import { programOf, solo } from '../support/realm.js';
import { expectUpgradesUnseen, lastOfSteps } from './support.js';

const IMPORTS = `
  import assert from 'node:assert';
  import { createHash } from 'node:crypto';
  import { EventEmitter, on, once } from 'node:events';
  import { PassThrough } from 'node:stream';
  import { StringDecoder } from 'node:string_decoder';
  import { promisify } from 'node:util';
  import { CallError, Condition, Mutex, Semaphore } from 'lockstep/service';`;

interface Case {
  /** Module code. */
  head?: string;
  members: string;
  files?: Record<string, string>;
}

function sourceOf({ head = '', members }: Case) {
  const imports = IMPORTS.split('\n').filter((line) =>
    line.match(/\w+(?=,| }| from)/g)?.some((name) => new RegExp(`\\b${name}\\b`).test(head + members)),
  );
  return `${imports.join('')} ${head}
    const sleep = (ms) => new Promise((resolve) => setTimeout(resolve, ms));
    export default class Service { n = 0; ${members} }`;
}

/** The first call runs `make` and keeps its result. Every call evaluates `use`, in which that is `v`. */
function kept(make: string, use: string, head?: string, files?: Case['files']): Case {
  const members = `async step() { const v = (this.v ??= await (async () => { ${make} })()); return ${use}; }`;
  return { head, members, files };
}

/** Each with its fourth reply. */
const LANGUAGE: [string, Case, unknown][] = [
  [
    "a semaphore's release from the bootstrap, called again and again",
    {
      members: `slots = new Semaphore(1);
        async onStart() { this.release = await this.slots.acquire(); }
        step() { this.release(); return this.slots.available; }`,
    },
    1,
  ],
  [
    'locks that one call takes and the next releases',
    {
      members: `locks = [new Mutex(), new Semaphore(1)];
        async step() {
          for (const release of this.releases ?? []) release();
          this.releases = ++this.n % 2 ? await Promise.all(this.locks.map((lock) => lock.acquire())) : this.releases;
          return [this.locks[0].isLocked(), this.locks[1].available];
        }`,
    },
    [false, 1],
  ],
  [
    'enums, namespaces and parameter properties',
    kept(
      'return new A(1, Color.Red)',
      '[v.go(), Ids.next(), Ids.open]',
      `enum Color { Red }
      namespace Ids { export let open = 0; let hidden = 0; export function next() { open++; return ++hidden; } }
      abstract class B { protected static k = 0; constructor(protected x: number) {} }
      class A extends B {
        #y = 1;
        constructor(x: number, private readonly color: Color) { super(x); }
        go() { return [++this.x, Color[this.color], ++B.k, this.#y++]; }
      }`,
    ),
    [[5, 'Red', 4, 4], 4, 4],
  ],
  [
    'decorators',
    kept(
      'return new A()',
      '[v.m(1), v.x++, v.b(), v.p()]',
      `function counted(f) {
        let calls = 0; const seen = new WeakMap();
        return function (...a) { seen.set(this, (seen.get(this) ?? 0) + 1); return [++calls, seen.get(this), f.apply(this, a)]; };
      }
      function bound(f, c) { c.addInitializer(function () { this[c.name] = this[c.name].bind(this); }); }
      function doubled(t) { return { get() { return t.get.call(this); }, set(v) { t.set.call(this, v * 2); } }; }
      function extended(C) { return class extends C { #z = 0; p() { return this.#z++; } }; }
      @extended class A { #p = 0; @doubled accessor x = 1; @counted m(a) { return a + this.#p++; } @bound b() { return this.#p; } }`,
    ),
    [[4, 4, 4], 22, 4, 3],
  ],
  [
    'experimental decorators',
    kept(
      'return new A(3)',
      '[v.m(), v.x++]',
      `function counted(t, k, d) { let n = 0; const f = d.value; d.value = function () { return [++n, f.call(this)]; }; }
      function stored(t, k) { const m = new WeakMap(); Object.defineProperty(t, k, { get() { return m.get(this); }, set(v) { m.set(this, v); } }); }
      class A { #q = 0; @stored x = 1; constructor(private y) {} @counted m() { return this.y++ + this.#q++; } }`,
      {
        'tsconfig.json':
          '{"compilerOptions":{"experimentalDecorators":true,"useDefineForClassFields":false}}',
      },
    ),
    [[4, 9], 4],
  ],
  [
    'mixins',
    kept(
      'return new Z()',
      '[v.a(), v.b(), Z.s()]',
      `const mix = (Base, key) => { let t = 0; return class extends Base { #n = 0; static s() { return t++; } [key]() { return this.#n++ + t++; } }; };
      class Z extends mix(mix(Object, 'a'), 'b') {}`,
    ),
    [6, 9, 7],
  ],
  ['using', kept('using r = { [Symbol.dispose]() {} }; let n = 0; return () => n++', 'v()'), 3],
  [
    'patterns and defaults among parameters',
    kept(
      `let k = 0;
      return [({ a, b: [c, ...d], ...r }, ...[e = this.n++]) => k++, function* ({ x } = {}) { yield k++; },
        async function* () { yield k++; }, (...[a, { b }]) => k++, { set s({ q }) { k++; } }]`,
      '[v[0]({ b: [] }, 1), v[1]().next().value, (await v[2]().next()).value, v[3](1, {}), this.n]',
    ),
    [12, 13, 14, 15, 0],
  ],
  [
    'closures made in loops and catch clauses',
    kept(
      `const all = [];
      for (let i = 0; i < 2; i++) all.push(() => i++);
      for (var j = 0; j < 2; j++) all.push(() => j++);
      try { throw 1; } catch (e) { all.push(() => e++); }
      return all`,
      'v.map((f) => f())',
    ),
    [3, 4, 8, 9, 4],
  ],
  ['assignment by a pattern', kept('let a = 0, b = 1; return () => ([a, b] = [b, a + b])', 'v()'), [3, 5]],
  [
    'the stack of an error from a restored closure',
    kept(
      'let cb; const set = (f) => (cb = f); return () => { try { cb(); } catch (e) { return e.stack; } }',
      'v()',
    ),
    expect.stringMatching(/is not a function\n +at service.ts:\d+:\d+\n +at step/),
  ],
  [
    'an arguments object',
    kept('return (function () { return arguments; })(1, 2)', '(v[0]++, [...v])'),
    [5, 2],
  ],
  [
    'a constructor function from a UMD module',
    kept('return new lib.Queue()', 'v.push()', `import lib from './lib.cjs';`, {
      'lib.cjs': `(function (root, make) { module.exports = make(); })(this, function () {
        var id = 0;
        function Queue() { var self = this, items = []; this.push = function () { return [items.push(0), ++id, (self.k = (self.k | 0) + 1)]; }; }
        return { Queue: Queue };
      });`,
    }),
    [4, 4, 4],
  ],
  [
    'a JSON module',
    {
      head: `import data from './data.json';`,
      members: 'step() { return data.list.push(1); }',
      files: { 'data.json': '{"list":[]}' },
    },
    4,
  ],
  [
    'a lazy singleton',
    {
      head: 'class Db { static #only; n = 0; static get() { return (Db.#only ??= new Db()); } }',
      members: 'step() { return ++Db.get().n; }',
    },
    4,
  ],
  [
    'a service that is a proxy',
    { members: 'constructor() { return new Proxy(this, {}); } step() { return ++this.n; }' },
    4,
  ],
  [
    'subclasses of Date and Uint8Array, and a match',
    kept(
      `return [new D(5), new U(300), /(?<x>a)/d.exec('a')]`,
      '[v[0].k(), +v[0], v[1].k(), v[1].length, v[2].indices.groups.x]',
      `class D extends Date { #k = 0; k() { return this.#k++; } }
      class U extends Uint8Array { #k = 0; z = 1; k() { return this.#k++ + this.z++; } }`,
    ),
    [3, 5, 7, 300, [0, 1]],
  ],
];

const PROMISES_AND_ERRORS: [string, Case, unknown][] = [
  [
    'a chain of promises as a queue',
    { members: 'tail = Promise.resolve(); step() { return (this.tail = this.tail.then(() => ++this.n)); }' },
    4,
  ],
  [
    'a cached rejection',
    kept(
      `const p = Promise.reject(new TypeError('x', { cause: 1 })); p.catch(() => {}); return [p]`,
      'await v[0].catch((e) => [e.cause++, e.stack])',
    ),
    [4, expect.stringMatching(/^TypeError: x\n/)],
  ],
  [
    'a promise of a proxy, and a function bound to one',
    kept(
      `const f = Object.assign(() => 1, { data: {} });
      return [Promise.resolve(new Proxy({ data: { a: 2 } }, handler)), Function.prototype.bind.call(new Proxy(f, handler))]`,
      '[(await v[0]).a, v[1]()]',
      'const handler = { get: (target, key) => target.data[key] };',
    ),
    [2, 1],
  ],
  [
    'a promise of an object that had a then() at start-up',
    {
      members: `box = { n: 0, then() {} };
        async step() { delete this.box.then; return ++(await (this.p ??= Promise.resolve(this.box))).n; }`,
    },
    4,
  ],
  [
    'a wait for an event that the constructor began',
    {
      members: `events = new EventEmitter(); calls = 0;
        constructor() { void once(this.events, 'x').then(() => (this.n += 10)); }
        step() { if (++this.calls > 1) this.events.emit('x'); return this.n; }`,
    },
    10,
  ],
  [
    'the form that the engine gives to stack',
    kept(
      `const plain = {}; Error.captureStackTrace(plain);
      return [Object.freeze(new Error('a')), new AggregateError([1], 'b'), plain,
        Object.defineProperty(new Error('c'), 'stack', { value: 'own', writable: true })]`,
      `[v.map((e) => [Object.keys(Object.getOwnPropertyDescriptor(e, 'stack')), e.stack, Object.create(e).stack]),
        Reflect.set(v[0], 'stack', 's'), v[3].stack]`,
    ),
    [expect.any(Array), expect.any(Boolean), 'own'],
  ],
  [
    'errors that Lockstep and built-ins throw',
    kept(
      `const caught = (f) => { try { f(); } catch (e) { return e; } };
      return [() => new URL('x'), () => assert.equal(1, 2), () => structuredClone(caught), () => { throw new CallError('failed', 'x'); }].map(caught)`,
      '[v.map((e) => e.name), v.map((e) => [e.code, e.stack]), v[3] instanceof CallError]',
    ),
    [['TypeError', 'AssertionError', 'DataCloneError', 'CallError'], expect.any(Array), true],
  ],
  [
    "the engine's names for subclasses of built-ins",
    kept(
      'return [new A(), new B(), new C(0), new D(), new E(1), F.resolve()]',
      `v.map((each) => {
        Object.assign(each, { self: each, toJSON: undefined });
        try { JSON.stringify(Array.isArray(each) ? Object.assign(each, [each]) : each); } catch (e) { return /constructor '(.*)'/.exec(e.message)[1]; }
      })`,
      `class A extends Map {} class B extends Error {} class C extends Date {}
      class D extends Array {} class E extends Uint8Array {} class F extends Promise {}`,
    ),
    ['A', 'B', 'C', 'D', 'E', 'F'],
  ],
  [
    'a hook for stacks',
    {
      members: `step() { if (++this.n === 1) Error.prepareStackTrace = () => this.n; return new Error().stack; }`,
    },
    4,
  ],
];

const LIBRARY: [string, Case, unknown][] = [
  [
    'a subclass of EventEmitter',
    kept(
      `return new Bus().once('y', () => (this.n += 100)).on('x', () => this.n++)`,
      `(v.emit(this.n > 1 ? 'y' : 'x'), [this.n, v.count()])`,
      'class Bus extends EventEmitter { #count = 0; count() { return ++this.#count; } }',
    ),
    [102, 4],
  ],
  [
    'an EventTarget',
    kept(
      `const target = new EventTarget(); target.addEventListener('x', () => this.n++); return target`,
      `(v.dispatchEvent(new Event('x')), this.n)`,
    ),
    4,
  ],
  [
    'a signal that follows another',
    kept(
      `const c = new AbortController(), s = AbortSignal.any([c.signal]); s.addEventListener('abort', () => (this.n += 10)); return [c, s]`,
      '(this.n++ === 2 && v[0].abort(), [this.n, v[1].aborted])',
    ),
    [14, true],
  ],
  [
    'a hash in progress',
    kept(
      `return createHash('sha256')`,
      `v.update('a').copy().digest('hex') === createHash('sha256').update('aaaa').digest('hex')`,
    ),
    true,
  ],
  [
    "a key that can't be exported",
    kept(
      `return crypto.subtle.importKey('raw', new Uint8Array(32), { name: 'HMAC', hash: 'SHA-256' }, false, ['sign'])`,
      `(await crypto.subtle.sign('HMAC', v, new Uint8Array(1))).byteLength`,
    ),
    32,
  ],
  [
    'decoders in the middle of a character',
    kept(
      'return [new TextDecoder(), new StringDecoder()]',
      '((byte) => [v[0].decode(byte, { stream: true }), v[1].write(byte)])(Buffer.of([0xf0, 0x9f, 0x8e, 0xb2][this.n++]))',
    ),
    ['🎲', '🎲'],
  ],
  [
    'bodies, read and unread',
    kept(
      `const read = new Response('a'); await read.text();
      return [read, new Response('b'), new Blob(['c']), new Request('http://d/', { method: 'POST', body: 'e' }), new WeakRef(this)]`,
      '[v[0].bodyUsed, await v[1].clone().text(), await v[2].text(), v[3].url, v[4].deref() === this]',
    ),
    [true, 'b', 'c', 'http://d/', true],
  ],
  [
    'a Node stream',
    kept(`return new PassThrough().on('data', () => this.n++)`, `(v.write('a'), await sleep(1), this.n)`),
    4,
  ],
  ['a promisified function', kept('return promisify((done) => done(null, ++this.n))', 'await v()'), 4],
  [
    "the bootstrap's Intl objects and their bound functions",
    {
      members: `dates = new Intl.DateTimeFormat('en'); format = this.dates.format; compare = new Intl.Collator('en').compare;
        step() { return [this.dates.format(0), this.format(0), this.compare('a', 'b')]; }`,
    },
    ['1/1/1970', '1/1/1970', -1],
  ],
  [
    'a debounced timer',
    {
      members: `_flush = () => (this.n += 100);
        async step() { clearTimeout(this.timer); this.timer = setTimeout(this._flush, 8); await sleep(++this.n < 4 ? 5 : 10); return this.n; }`,
    },
    104,
  ],
];

test.each([...LANGUAGE, ...PROMISES_AND_ERRORS, ...LIBRARY])(
  'checkpoints, restores and upgrades are invisible to %s',
  async (_, code, expected) => {
    const program = await programOf(sourceOf(code), code.files);
    expect(lastOfSteps(program)).toEqual(expected);
    await expectUpgradesUnseen(program, sourceOf(code), code.files);
  },
);

describe('a checkpoint is refused, with the path, for', () => {
  const load = 'async _load() { await sleep(5000); }';

  test.each<[string, Case, string]>([
    [
      'a bound function that an Intl object made later',
      { members: `order = new Intl.Collator('en'); step() { this.compare = this.order.compare; }` },
      'this.compare is a function that Lockstep or a built-in made after start-up',
    ],
    [
      'a default that shares a reassigned parameter',
      {
        head: 'function clock(options, now = () => options.t++) { options ||= { t: 0 }; return now; }',
        members: 'step() { this.now = clock(); }',
      },
      "this.now is a function (service.ts:1) that was made in a parameter's default",
    ],
    [
      'an iterator made by a helper',
      { members: 'step() { const all = [1].values(); this.rest = all.drop?.(1) ?? all; }' },
      'this.rest is an iterator',
    ],
    [
      'an iterator that wraps an object',
      { members: 'step() { this.all = globalThis.Iterator?.from({ next() {} }) ?? [].values(); }' },
      'this.all is an iterator',
    ],
    [
      'a reaction to a promise of the bootstrap that follows another',
      {
        members: `ready = (async () => this._load())(); ${load} step() { void this.ready.then(() => this.n++); }`,
      },
      'this.ready is a pending promise from start-up',
    ],
    [
      "a race with the bootstrap's promise",
      { members: `ready = this._load(); ${load} step() { return Promise.race([this.ready, 1]); }` },
      'this.ready is a pending promise from start-up',
    ],
    [
      'a background loop that waits on a condition',
      {
        members: `work = new Condition();
          constructor() { void (async () => { for (let seen = 0; ; this.n = ++seen) await this.work.wait(); })(); }
          async step() { this.work.notify(); await sleep(1); }`,
      },
      'this.work.queue.first.resolve is the resolve or reject function',
    ],
    [
      'a background loop over events',
      {
        members: `events = new EventEmitter();
          constructor() { void (async () => { for await (const _ of on(this.events, 'x')) this.n++; })(); }
          async step() { this.events.emit('x'); await sleep(1); }`,
      },
      'this.events._events.x → ',
    ],
  ])('%s', async (_, code, start) => {
    const service = await solo(sourceOf(code));
    service.save();
    service.call('step');
    expect(() => service.save()).toThrow(start);
  });
});
