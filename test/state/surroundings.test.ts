import { AsyncLocalStorage } from 'node:async_hooks';
import { describe, expect, test } from 'vitest';
import { runs } from '../support/scale.js';
import { Solo, solo } from '../support/realm.js';
import { expectSameState, twinOf } from './support.js';

/** Calls `step` twice, restores, and returns the third result, which has to be that of the original too. */
async function thirdStep(source: string, files: Record<string, string> = {}) {
  const service = await solo(source, files);
  service.call('step');
  service.call('step');
  const twin = twinOf(service);
  const result = twin.call('step');
  expect(service.call('step')).toEqual(result);
  expectSameState(twin, service);
  return result;
}

describe('a restore brings back', () => {
  test('the variables of ES modules, CommonJS modules and modules that are loaded lazily', async () => {
    const files = {
      'es.js': 'export let count = 0; export const bump = () => ++count;',
      'common.cjs':
        'let count = 0; const seen = []; exports.bump = () => [++count, seen.push(0)]; exports.later = () => () => ++count;',
      'lazy.js': 'let count = 0; export class Counter { #n = ++count; get n() { return this.#n; } }',
      'required.cjs': 'var count = 0; module.exports = function () { return ++count; };',
    };
    const source = `import { bump, count } from './es.js'; import common from './common.cjs';
      export default class { async step() {
        const { Counter } = await import('./lazy.js');
        this.last = new Counter();
        (this.later ??= common.later())();
        return [bump(), count, common.bump(), this.last.n, require('./required.cjs')()];
      } }`;
    expect(await thirdStep(source, files)).toEqual([3, 3, [6, 3], 3, 3]);
  });

  test('static fields, and the variables of closures that the bootstrap made', async () => {
    const source = `
      function counter(n) { const log = []; return { next: () => log.push(++n), get n() { return n; } }; }
      const Local = (() => { let made = 0; return class { id = ++made; }; })();
      class Ids { static open = 0; static #next = 0; static take() { return [++Ids.open, ++Ids.#next]; } }
      export default class { a = counter(10); step() { return [this.a.next(), this.a.n, new Local().id, Ids.take()]; } }`;
    expect(await thirdStep(source)).toEqual([3, 13, 3, [3, 3]]);
  });

  test('what was put on or taken from the global object, functions and built-ins', async () => {
    const source = `function helper() {}
      Array.prototype.gone = Math.stays = 1;
      const { hypot } = Math;
      Math.hypot = () => 0;
      export default class { step() {
        if (globalThis.count === undefined) { delete Array.prototype.gone; delete Math.sign; Math.hypot = hypot; Object.freeze(JSON); }
        globalThis.count = (globalThis.count ?? 0) + 1;
        helper.count = String.prototype.count = Math.max.count = count;
        (process.env.SEEN ??= []).push(count);
        return [helper.count, ''.count, process.env.SEEN, [].gone, Math.stays, Math.sign, Math.hypot(3, 4), Object.isFrozen(JSON)];
      } }`;
    expect(await thirdStep(source)).toEqual([3, 3, [1, 2, 3], undefined, 1, undefined, 5, true]);
  });

  test("changes to the bootstrap's own objects: order, removal, prototypes and freezing", async () => {
    const source = `const a = { x: 1, y: 2, z: 3 }, b = Object.create(a), list = [1, 2, 3], key = {}, weak = new WeakSet([key]);
      const { proxy, revoke } = Proxy.revocable({}, {});
      const pattern = /a/, buffer = new ArrayBuffer(2, { maxByteLength: 8 });
      export default class { step() {
        if (!Object.isFrozen(a)) {
          delete a.x; delete a.z; a.x = 4; list.length = 1; weak.delete(key); revoke(); pattern.compile('b', 'i'); buffer.resize(5);
          Object.setPrototypeOf(b, null); Object.setPrototypeOf(a, b); Object.freeze(a);
        }
        const revoked = (() => { try { return proxy.x; } catch { return true; } })();
        return [Object.entries(a).join(), Object.getPrototypeOf(a) === b, list, weak.has(key), revoked, String(pattern), buffer.byteLength];
      } }`;
    expect(await thirdStep(source)).toEqual(['y,2,x,4', true, [1], false, true, '/b/i', 5]);
  });

  test("Lockstep's own objects, web objects, and an interval that the bootstrap started", async () => {
    const source = `import { EventEmitter } from 'node:events'; import { group, Mutex, park, schedule } from 'lockstep/service';
      export default class {
        ticks = 0; heard = 0; events = new EventEmitter().on('x', () => this.heard++);
        constructor() { setInterval(() => this.ticks++, 10); }
        async step() {
          this.held ??= [new Mutex(), group('other'), park(), schedule(5).step(), new URL('http://a/?n=0'), Buffer.from('ab'), new AbortController()];
          const [mutex, , reply, timer, url, bytes, { signal }] = this.held;
          await mutex.runExclusive(() => new Promise((resolve) => setTimeout(resolve, 10)));
          this.events.emit('x');
          url.searchParams.append('n', this.heard);
          return [this.ticks, reply.settled, typeof timer.cancel, url.href, bytes.toString('hex'), signal.aborted];
        }
      }`;
    expect(await thirdStep(source)).toEqual([
      3,
      false,
      'function',
      'http://a/?n=0&n=1&n=2&n=3',
      '6162',
      false,
    ]);
  });

  test.each([
    'new Derived(i)',
    'new WeakMap([[this, i]])',
    'new Uint8Array(300).fill(i)',
    'Promise.resolve(i)',
    '() => i',
    'new Error(i)',
  ])('a thousand of %s', async (make) => {
    const service =
      await solo(`class Base { #a; constructor(a) { this.#a = a; } } class Derived extends Base { #b = {}; }
        export default class { fill() { this.all = Array.from({ length: 1000 }, (_, i) => ${make}); } count() { return new Set(this.all).size; } }`);
    service.call('fill');
    expect(twinOf(service).call('count')).toBe(1000);
  });

  test('a chain of any length', async () => {
    const service = await solo(`export default class {
      grow(length) { for (let n = 0; n < length; n++) this.head = { next: this.head }; }
      nest(depth) { for (let n = 0; n < depth; n++) this.deep = new Proxy(this.deep ?? {}, Reflect); }
      length() { let n = 0; for (let at = this.head; at; at = at.next) n++; return n; }
    }`);
    const length = runs(100_000);
    service.call('grow', length);
    service.call('nest', 30_000);
    expect(service.restored().call('length')).toBe(length);
  });
});

test('capturing and restoring run no getter, trap, constructor or patched built-in', async () => {
  const service = await solo(`
    const spy = (name) => () => console.log(name);
    const traps = Object.fromEntries(Reflect.ownKeys(Reflect).map((name) => [name, spy('trap')]));
    class Noisy extends Promise { #a = console.log('field'); static get [Symbol.species]() { console.log('species'); } }
    class Loud { #a = console.log('field'); constructor(a = console.log('default')) { console.log('constructor'); } }
    export default class {
      make() {
        const n = {};
        this.all = [new Proxy({}, traps), Object.create(new Proxy({}, traps)), { get x() { console.log('getter', n); } }, new Loud(),
          new Noisy((resolve) => resolve(1)), new Map([[1, 2]]), new Set([1]), new Uint8Array(999), /a/, new Date(), [n], spy('call').bind(1)];
        for (const holder of [Map.prototype, Set.prototype, Date.prototype, RegExp.prototype, Uint8Array.prototype.__proto__, Function.prototype]) {
          for (const key of Reflect.ownKeys(holder)) Reflect.defineProperty(holder, key, { get: spy('patched') });
        }
      }
    }`);
  service.call('make');
  expect(service.printed.splice(0)).toContain('info: constructor');
  const twin = twinOf(service);
  expect([service.printed, twin.printed]).toEqual([[], []]);
});

describe('transient', () => {
  test('is as the bootstrap left it after a restore, or empty if it was made later, and never shows in the bytes', async () => {
    const service = await solo(`import { transient } from 'lockstep/service';
      const early = transient(new Map([['seed', 1]]));
      export default class {
        fill(key) { early.set(key, [].values()); (this.late ??= transient([])).push(new Promise(() => {})); return [[...early.keys()], this.late.length]; }
      }`);
    service.call('fill', 'a');
    const twin = twinOf(service);
    expect(service.call('fill', 'b')).toEqual([['seed', 'a', 'b'], 2]);
    expect(twin.call('fill', 'b')).toEqual([['seed', 'b'], 1]);
    expectSameState(twin, service);
  });

  test('takes only objects', async () => {
    await expect(
      solo(`import { transient } from 'lockstep/service'; transient(5); export default {};`),
    ).rejects.toThrow('transient() takes an object, not number.');
  });
});

describe('with getState and setState', () => {
  test('a checkpoint holds that value and the timers, and nothing else', async () => {
    const service = await solo(`let outside = 0; const log = [];
      export default class {
        items = new Map(); ids = [1, 2].values();
        constructor() { setInterval((list) => list.push(0), 10, log); }
        getState() { return this.items; }
        setState(items) { this.items.clear(); for (const [key, value] of items) this.items.set(key, value); }
        add(key) { this.items.set(key, ++outside); return [[...this.items], log.length]; }
      }`);
    service.call('add', 'a');
    service.advance(10);
    const twin = twinOf(service);
    twin.advance(20);
    expect(twin.call('add', 'b')).toEqual([
      [
        ['a', 1],
        ['b', 1],
      ],
      2,
    ]);
  });

  test('the value may hold instances, cycles, constants and the service', async () => {
    const source = `const NONE = Object.freeze({ none: true }); const compiled = new WeakMap();
      class Book {
        #orders = []; count = 0; self = this; state = NONE; bump = () => ++this.count;
        constructor(owner) { this.owner = owner; compiled.set(this, { n: 0 }); }
        add() { return [this.#orders.push(0), this.bump(), this.self.count, ++compiled.get(this).n]; }
      }
      export default class {
        book = new Book(this);
        getState() { return { book: this.book }; }
        setState({ book }) { this.book = book; }
        step() { return [...this.book.add(), this.book.owner === this, this.book.state === NONE, this.book instanceof Book]; }
      }`;
    expect(await thirdStep(source)).toEqual([3, 3, 3, 3, true, true, true]);
  });

  test("a copy of the bootstrap's function still counts as data in a timer", async () => {
    const service = await solo(`export default class {
      job = new (class { run = () => this; })();
      getState() { return this.job; }
      setState(job) { this.job = job; }
      start() { setTimeout(this.job.run, 5000); }
    }`);
    const twin = twinOf(service);
    for (const each of [service, twin]) each.call('start');
    expect([...twin.save().timers.values()]).toMatchObject([{ isData: true }]);
    expectSameState(twin, service);
  });

  test('what the value holds is refused by its path too', async () => {
    const service = await solo(
      'export default class { ids = [].keys(); getState() { return { ids: this.ids }; } setState() {} }',
    );
    expect(() => service.save()).toThrow('getState().ids is an iterator');
  });
});

test('a timer counts as data only if its callback is from the bootstrap, also after a restore', async () => {
  const service = await solo(`function early() {}
    export default class { start() { this.late ??= () => {}; for (const f of [early, Math.abs, this.late]) setTimeout(f, 5000); } }`);
  const isData = (realm: Solo) => [...realm.save().timers.values()].map((timer) => timer.isData);
  service.call('start');
  expect(isData(service)).toEqual([true, true, false]);
  service.advance(5000);
  const twin = twinOf(service);
  twin.call('start');
  expect(isData(twin)).toEqual([true, true, false]);
});

test("the marks that AsyncLocalStorage has Node put on a thread's promises are no part of the state", async () => {
  const service = await solo(`export default { keep() { this.kept = Promise.resolve(1); } }`);
  const marked = new Solo(service.program);
  service.call('keep');
  const storage = new AsyncLocalStorage();
  storage.run(1, () => marked.call('keep'));
  storage.disable();
  expect(marked.save().state).toEqual(service.save().state);
});
