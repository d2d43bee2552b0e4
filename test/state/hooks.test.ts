import { expect, test } from 'vitest';
import { programOf, solo } from '../support/realm.js';
import { expectUpgradesUnseen, lastOfSteps } from './support.js';

const HEAD = `import { EventEmitter } from 'node:events'; import { group, Mutex } from 'lockstep/service';
  const sleep = (ms) => new Promise((resolve) => setTimeout(resolve, ms));
  const logged = (f) => (...args) => f(...args);
  function counter() { let n = 0; const seen = []; return { next: () => [++n, seen.push(0)] }; }
  function memo(f) { const m = (key) => m.cache.get(key) ?? m.cache.set(key, f(key)).get(key); m.cache = new Map(); return m; }
  function Legacy() { let n = 0; const self = this; this.k = 0; this.next = function () { return [++n, ++self.k]; }; }
  class Book { count = 0; bump = () => ++this.count; wrapped = logged(() => ++this.count); bound = this.add.bind(this); add() { return ++this.count; } }
  const OPEN = Object.freeze({ label: 'open' });
  function tick(box) { box.n++; }`;

/** A service whose `getState` gives the fields in `saved`, and whose `setState` puts their copies in their place. */
function saving(saved: string, members: string) {
  const fields = saved.replace(/\w+/g, 'this.$&');
  return `${HEAD} export default class { n = 0; ${members}
    getState() { return [${fields}]; } setState(state) { [${fields}] = state; } }`;
}

test.each<[string, string, string, unknown]>([
  [
    'functions that belong to a copied object',
    'book',
    'book = new Book(); step() { const { bump, wrapped, bound } = this.book; bump(); wrapped(); bound(); return this.book.count; }',
    12,
  ],
  [
    'a function that comes before its object',
    'bump, book',
    'book = new Book(); bump = this.book.bump; step() { this.bump(); return this.book.count; }',
    4,
  ],
  ["the variables of a factory's closures", 'c', 'c = counter(); step() { return this.c.next(); }', [4, 4]],
  [
    'the variables of a constructor function',
    'a',
    'a = new Legacy(); step() { return this.a.next(); }',
    [4, 4],
  ],
  [
    "a memo's cache",
    'f, n, k',
    'k = 0; f = memo(() => ++this.n); step() { return [this.f(this.k++ % 2), this.n]; }',
    [2, 2],
  ],
  [
    'a property that a call gave to a function',
    'f',
    'f = () => 1; step() { return (this.f.calls = (this.f.calls ?? 0) + 1); }',
    4,
  ],
  [
    'defaults that serve as a prototype',
    'base, view',
    'base = { n: 0 }; view = Object.create(this.base); step() { this.base.n++; return this.view.n; }',
    4,
  ],
  [
    'the identity of a frozen constant',
    'status',
    'status = OPEN; step() { return this.status === OPEN; }',
    true,
  ],
  [
    'a listener that fires once',
    'events, n, k',
    `k = 0; events = new EventEmitter().once('x', () => (this.n += 10));
    step() { if (++this.k > 2) this.events.emit('x'); return [this.n, this.events.listenerCount('x')]; }`,
    [10, 0],
  ],
  [
    'locks, stubs, timer handles and web objects',
    'all, n',
    `all = { mutex: new Mutex(), other: group('x'), timer: setInterval(() => this.n++, 10), url: new URL('http://a/'), headers: new Headers() };
    async step() {
      await this.all.mutex.runExclusive(() => sleep(12));
      this.all.url.searchParams.append('n', this.n);
      if (this.n === 2) clearInterval(this.all.timer);
      return this.all.url.search;
    }`,
    '?n=1&n=2&n=2&n=2',
  ],
  [
    'a timer whose handle the value leaves out',
    'n',
    'timer = setInterval(() => this.n++, 10); async step() { await sleep(12); this.timer.refresh(); if (this.n === 3) clearInterval(this.timer); return this.n; }',
    3,
  ],
  [
    "a timer's argument",
    'box',
    'box = { n: 0 }; constructor() { setInterval(tick, 10, this.box); } async step() { await sleep(12); return this.box.n; }',
    4,
  ],
  [
    'the entries that a weak collection from a call has for what the copy shares',
    'counts, seen, own',
    `own = {}; tag = Symbol();
    step() {
      this.counts ??= new WeakMap();
      const wasSeen = (this.seen ??= new WeakSet()).has(OPEN);
      this.seen.add(OPEN);
      const keys = [OPEN, Book, tick, this, this.tag, Map, this.own];
      return [wasSeen, ...keys.map((key) => this.counts.set(key, (this.counts.get(key) ?? 0) + 1).get(key))];
    }`,
    [true, 4, 4, 4, 4, 4, 4, 4],
  ],
])('getState and setState keep %s', async (_, saved, members, expected) => {
  const program = await programOf(saving(saved, members));
  expect(lastOfSteps(program)).toEqual(expected);
  await expectUpgradesUnseen(program, saving(saved, members));
});

test('a weak collection keeps its entry for a shared function whose variable is copied later', async () => {
  const source = `const total = { n: 0 }; const add = ((to) => () => ++to.n)(total);
  export default class {
    step() { this.counts ??= new WeakMap(); return [add(), this.counts.set(add, (this.counts.get(add) ?? 0) + 1).get(add)]; }
    getState() { return [add, total, this.counts]; }
    setState([, { n }, counts]) { total.n = n; this.counts = counts; } }`;
  expect(lastOfSteps(await programOf(source))).toEqual([4, 4]);
});

test("getState may spread the service's fields", async () => {
  const source = `export default class {
    n = 0; seen = new Map(); bump = () => ++this.n;
    getState() { return { ...this }; } setState(state) { Object.assign(this, state); }
    step() { return [this.bump(), this.seen.set(this.n, 1).size]; } }`;
  expect(lastOfSteps(await programOf(source))).toEqual([4, 4]);
});

test.each([
  [
    'the service itself',
    'export default class { step() {} getState() { return this; } setState() {} }',
    'getState() returns the service itself',
  ],
  [
    'a value without a promise that has settled since start-up',
    saving('n', 'ready = sleep(5); step() { return this.ready; }'),
    'this.ready is a promise that settled after start-up',
  ],
  [
    'a value without one of two such promises',
    saving(
      'n',
      'a = new Promise((r) => (this._a = r)); b = new Promise((r) => (this._b = r)); step() { this._a(); }',
    ),
    'this.a is a promise that settled after start-up',
  ],
  [
    'an object that a timer would go on changing in place of its copy',
    saving(
      'book',
      'book = new Book(); constructor() { setInterval(this.book.add.bind(this.book), 10); } step() {}',
    ),
    'timers.get(1)._callback is a callback that would go on using the original',
  ],
])('a checkpoint is refused if getState gives %s', async (_, source, start) => {
  const service = await solo(source);
  service.call('step');
  expect(() => service.save()).toThrow(start);
});
