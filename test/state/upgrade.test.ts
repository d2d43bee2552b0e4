import { describe, expect, test } from 'vitest';
import { encodeArguments } from '../../src/base/remote.js';
import { type Reply, resultOf, returned } from '../../src/base/reply.js';
import type { Program } from '../../src/realm/bundle/bundle.js';
import { type Host, Realm } from '../../src/realm/outside/realm.js';
import { ORIGIN, programOf, Solo } from '../support/realm.js';
import { expectSameState, twinOf } from './support.js';

type Files = Record<string, string>;

/** `«old¦new»` marks an edit. */
function versionsOf(source: string, files: Files = {}) {
  const pick = (text: string, side: string) => text.replace(/«([^]*?)¦([^]*?)»/g, side);
  const build = (side: string) =>
    programOf(
      pick(source, side),
      Object.fromEntries(Object.entries(files).map(([name, text]) => [name, pick(text, side)])),
    );
  return Promise.all([build('$1'), build('$2')]);
}

/** Calls `step` twice and upgrades. A restored realm has to upgrade alike, and the result has to restore. */
async function upgraded(source: string, files?: Files) {
  const [first, second] = await versionsOf(source, files);
  const old = new Solo(first);
  old.call('step');
  old.call('step');
  old.advance(5);
  const before = old.save();
  const next = old.upgraded(second);
  expect(Buffer.compare(old.save().state, before.state)).toBe(0);
  expectSameState(new Solo(first, 1, before).upgraded(second), next);
  return Object.assign(twinOf(next), { warnings: next.warnings });
}

test('fields, statics and variables carry over by name, and constants take the new values', async () => {
  const service = await upgraded(
    `import { bump } from './ids.js'; import common from './common.cjs';
    «¦const count = 'shadow'; const EXTRA = [1];»
    const RATE = «0.2¦0.3», LIMITS = { max: «5¦6», «min: 0,¦» used: 0 }, TIERS = [«1, 2¦1, 5, 9»], FROZEN = Object.freeze({ n: «1¦2» });
    const PATTERN = «/a/¦/b/i», BYTES = new Uint8Array(«2¦3»), NAMES = new Set(['a'«¦, 'b'»]), prices = new Map([['x', «1¦2»]«¦, ['y', 3]»]);
    enum Color { «¦Blue, »Red }
    let nextId = «1¦100»;
    const counter = (by) => { let n = 0; return () => (n += by); };
    export default class «Bank¦Bank2» {
      static lockstep = { reads: [«¦'look'»] }; static steps = 0; static #step = «1¦2»; static #sum = 0;
      #balances = new Map(); fee = «5¦7»; stats = { a: 0«¦, b: 4» }; «¦#added = [9];» count = counter(«1¦10»);
      rules = [() => 'a'«¦, () => 'b'»]; self = this;
      step() {
        const type = «Bank¦Bank2»;
        this.#balances.set(nextId++, FROZEN); prices.set('z', ++LIMITS.used); this.stats.a++;
        return [++type.steps, (type.#sum += type.#step), bump(), common.bump(), this.count()];
      }
      constants() { return [RATE, LIMITS, TIERS, String(PATTERN), BYTES.length, [...NAMES], [...prices], Color[1], this.constructor.lockstep]; }
      look() { return [[...this.#balances], this.fee, this.stats, «¦this.#added, count, EXTRA,» this.rules.map((rule) => rule()), this.self === this]; }
    }`,
    {
      'ids.js': 'let count = 0; export const bump = () => (count += «1¦10»);',
      'common.cjs': 'const BY = «1¦100»; let count = 0; exports.bump = () => (count += BY);',
    },
  );
  expect(service.call('constants')).toEqual([
    ...[0.3, { max: 6, used: 2 }, [1, 5, 9], '/b/i', 3, ['a', 'b']],
    ...[Object.entries({ x: 2, z: 2, y: 3 }), 'Red', { reads: ['look'] }],
  ]);
  const balances = [1, 2].map((id) => [id, { n: 2 }]);
  expect(service.call('look')).toEqual([balances, 5, { a: 2, b: 4 }, [9], 'shadow', [1], ['a', 'b'], true]);
  expect(service.call('step')).toEqual([3, 4, 12, 102, 12]);
  expect(service.warnings).toEqual([]);
});

test('what the bootstrap drew is state, wherever it lies, though the new one draws more', async () => {
  const source = `«¦Math.random();»
    const KEY = crypto.randomUUID(), STARTED = new Date(), BYTES = crypto.getRandomValues(new Uint8Array(4)), IS_HEADS = Math.random() < 0.5;
    const CONFIG = Object.freeze({ keys: Object.freeze({ 0: Math.random(), 1: «1¦2» }), [Math.random()]: 1 }), IDS = new Set([Math.random()]);
    const signer = (key, version) => () => [key, version], sign = signer(Math.random(), «1¦2»);
    globalThis.salt = Date.now();
    export default class {
      id = Math.random();
      step() { return [KEY, STARTED, BYTES, IS_HEADS, CONFIG.keys[0], Object.keys(CONFIG), [...IDS], sign()[0], salt, this.id]; }
      edited() { return [CONFIG.keys[1], sign()[1], Object.isFrozen(CONFIG)]; }
    }`;
  const [first, second] = await versionsOf(source);
  const old = new Solo(first);
  old.advance(5);
  const next = twinOf(old.upgraded(second));
  expect([next.call('step'), next.call('edited')]).toEqual([old.call('step'), [2, 2, true]]);
  const again = twinOf(next.upgraded(first));
  expect([again.call('step'), again.call('edited')]).toEqual([old.call('step'), [1, 1, true]]);
});

test('instances and closures that calls made get the new code, and new fields their initial values', async () => {
  const service = await upgraded(`import { Mutex } from 'lockstep/service';
    const START = «0¦7», OPEN = { label: 'open' };
    class Base { «¦#cents; moved() { return this.#cents; }» }
    class Account extends Base {
      «#cents = 5; label = () => 'field';¦#tags = new Set([START]); state = OPEN; lock = new Mutex(); at = Date.now(); name = () => this.id; label() { return 'method'; }»
      constructor(id) { super(); this.id = id; «¦this.log = [];» }
      look() { return «0¦[this.moved(), [...this.#tags.add(this.id)], this.state === OPEN, this.lock.isLocked(), this.at, this.name(), this.log, this.label()]»; }
    }
    export default class {
      accounts = []; hooks = [];
      «¦other() { const n = 1; return () => n; }»
      step() {
        let n = this.accounts.push(new Account(this.accounts.length));
        const named = () => «n¦-n»;
        this.hooks.push(() => /* «¦moved» */ ++n, named);
      }
      look() { return [this.accounts.map((each) => each.look()), this.hooks.map((hook) => hook())]; }
    }`);
  expect(service.call('look')).toEqual([
    [0, 1].map((id) => [5, [7, id], true, false, undefined, id, [], 'method']),
    [2, -2, 3, -3],
  ]);
  expect(service.warnings).toEqual([expect.stringContaining('this.accounts[0].at is a new field')]);
});

test('edits to a router and a schema take effect after they have been used, and a cache keeps its entries', async () => {
  const service =
    await upgraded(`import { Hono } from 'hono'; import * as z from 'zod/mini'; import { LRUCache } from 'lru-cache';
    const Note = z.object({ n: z.number().check(z.lte(«1¦5»))«¦, tag: z._default(z.string(), 't')» });
    const cache = new LRUCache({ max: «3¦1» }), app = new Hono();
    «¦app.get('/new', (c) => c.json('new'));»
    { let hits = 0; app.get('/hits', (c) => c.json(«++hits¦(hits += 10)»)); }
    const get = async (path) => (await app.request(path)).text();
    export default class {
      async step() { cache.set(cache.size, 1); return [await get('/hits'), await get('/new'), Note.safeParse({ n: 3 }).data, cache.size]; }
    }`);
  expect(service.call('step')).toEqual(['12', '"new"', { n: 3, tag: 't' }, 3]);
  expect(service.warnings).toEqual([
    expect.stringMatching(/^cache \(service.ts:3\) has changed since start-up/),
  ]);
});

test("the new bootstrap's timers run in place of the old one's, and the others carry over", async () => {
  const service = await upgraded(`import { Mutex, schedule } from 'lockstep/service';
    const log = [];
    const note = (text) => log.push(«text¦text.toUpperCase()»);
    function beat() { note('beat'); setTimeout(beat, 5000); }
    export default class {
      mutex = new Mutex(); timer = setInterval(note, «2000¦3000», 'tick'); durable = schedule(9).look(); «gone = setInterval(note, 2001, 'gone');¦»
      constructor() { setTimeout(beat, 1); }
      async step() { this.release ??= await this.mutex.acquire(); this.late ??= setTimeout(note, 4000, 'late'); }
      look() { clearInterval(this.timer); const held = this.mutex.isLocked(); this.release(); return [log, held, this.mutex.isLocked(), this.durable.dueAt]; }
    }`);
  service.advance(0);
  const due = service.save().timers.size;
  service.advance(5500);
  const expected = [['beat', 'TICK', 'LATE', 'BEAT'], true, false];
  expect([due, service.call('look')]).toEqual([3, [...expected, ORIGIN + 9]]);
  service.advance(3000);
  expect(service.call('look')).toEqual([expected[0], false, false, ORIGIN + 9]);
});

describe('onUpgrade', () => {
  const MIGRATED = `«let total = 0; class Entry { #cents = 3; }¦»
    class Account { «#cents = 250; name = 'ann';¦euros = 0;» }
    export default class {
      «#balances = new Map(); old = 1; list = [];¦accounts = []; list = new Set();»
      step() { «this.#balances.set(++total, new Account()); this.list.push(new Entry());¦» }
      open() { this.accounts.push(new Account()); }
      look() { return [Object.keys(this), this.seen, this.accounts.map((each) => ({ ...each })), this.list.size]; }
      HOOK
    }`;

  test('gets what the new code has no place for', async () => {
    const hook = `«¦async onUpgrade(previous, { total }) {
      await null;
      this.accounts = [...previous['#balances'].values()];
      for (const each of this.accounts) each.euros = each['#cents'] / 100;
      this.seen = [total, this.old, previous.old, previous['#balances'] instanceof Map, previous.list === this.list, { ...this.list[0] }];
      this.list = new Set(this.list);
    }»`;
    expect((await upgraded(MIGRATED.replace('HOOK', hook))).call('look')).toEqual([
      ['list', 'accounts', 'seen'],
      [2, 1, 1, true, true, { '#cents': 3 }],
      [{ euros: 2.5 }, { euros: 2.5 }],
      2,
    ]);
  });

  test('is asked for, with the path of each loss', async () => {
    const refusal = await upgraded(MIGRATED.replace('HOOK', '')).catch((error: Error) => error.message);
    for (const line of [
      'this.#balances holds data, and the new code has no such field',
      'this.old holds data',
      'this.list holds data, and the new code starts list as another type',
      'this.list[0] is an instance of Entry (service.ts:1), and the new code has no such class',
      'total (service.ts:1) has changed since start-up',
      'add onUpgrade',
    ])
      expect(refusal).toContain(line);
  });
});

test.each([
  [
    'a closure whose text changed',
    'export default class { step() { this.all = [() => «1¦2»]; } «¦onUpgrade() {}» }',
    'this.all[0] is a function (service.ts:1) that the new code has changed or lacks',
  ],
  [
    'a timer whose callback is gone',
    '«function tick() {}¦» export default class { step() { «setTimeout(tick, 5000);¦» } }',
    'timers.get(1)._callback is a function (service.ts:1)',
  ],
  [
    'a renamed secret',
    'const «KEY¦SECRET» = Math.random(); export default { step: () => «KEY¦SECRET» };',
    'KEY (service.ts:1) came from the clock, a random number or another group',
  ],
  [
    'a drawn constant that only the bootstrap can set',
    'export default class { #n = 0; constructor() { const id = Math.random(); this.step = () => this.#n + id; } }',
    'this.step is the holder of a value from the old start-up',
  ],
  [
    'an onUpgrade that throws',
    `export default class { step() {} «¦onUpgrade() { throw new Error('not yet'); }» }`,
    /onUpgrade\(\) threw Error: not yet\n.*service.ts:1/,
  ],
  [
    'an onUpgrade that waits',
    'export default class { step() {} «¦onUpgrade() { return new Promise(() => {}); }» }',
    'onUpgrade() must not wait',
  ],
  [
    'a value of getState that nothing takes',
    'export default class { step() {} «getState() {} setState() {}¦» }',
    'the new code has no setState()',
  ],
])('an upgrade is refused, and the old realm left as it was, for %s', async (_, source, message) => {
  const [first, second] = await versionsOf(source);
  const old = new Solo(first);
  old.call('step');
  const { state } = old.save();
  expect(() => old.upgraded(second)).toThrow(message);
  expect(old.save().state).toEqual(state);
});

describe('with getState and setState', () => {
  const HOOKS = 'getState() { return this.book; } setState(book) { this.book = book; }';
  const service = (
    hooks: string,
  ) => `class Book { #n = 0; «¦by = 10;» add() { return (this.#n += this.by ?? 1); } }
    export default class { book = new Book(); outside = «0¦50»; step() { return [this.book.add(), ++this.outside]; } ${hooks} }`;

  test.each([
    ['in both', HOOKS],
    ['in the new code alone', `«¦${HOOKS}»`],
    ['in the old code alone', `«${HOOKS}¦onUpgrade(book) { this.book = book; }»`],
  ])('%s, that value alone carries over', async (_, hooks) => {
    const [first, second] = await versionsOf(service(hooks));
    const old = new Solo(first);
    old.call('step');
    const next = old.upgraded(second);
    expect([twinOf(next).call('step'), next.call('step')]).toEqual([
      [11, 51],
      [11, 51],
    ]);
  });
});

test('what another group told the bootstrap is state too', async () => {
  const [first, second] = await versionsOf(`import { group } from 'lockstep/service';
    const settings = { max: «1¦2» };
    export default class { async onStart() { Object.assign(settings, await group('names').register()); } look() { return settings; } }`);
  let [ids, call, reply] = [0, 0, ''];
  const start = (program: Program, answer: object) => {
    const host: Partial<Host> = {
      origin: () => 0,
      newId: () => ++ids,
      call: (id) => void (call = id),
      finish: (_, result) => (reply = result),
    };
    const realm = new Realm(program, host as Host, () => undefined);
    realm.boot(1);
    realm.settleCall(1, call, returned(answer));
    realm.seal();
    return realm;
  };
  const old = start(first, { id: 7, token: 'a', isFirst: true });
  const next = start(second, { id: 8, token: 'b', isFirst: false });
  expect(next.inherit(old)).toEqual({ timers: [], cancelled: [], warnings: [] });
  next.invoke(2, 'look', encodeArguments([]));
  expect(resultOf(reply as Reply)).toEqual({ max: 2, id: 7, token: 'a', isFirst: true });
});
