import { expect, test } from 'vitest';
import { programOf, Solo } from '../support/realm.js';
import { expectSameState, expectUpgradesUnseen } from './support.js';

/** Each service has `step(n)`, and the result that the fourth step must have. */
const PACKAGES: Record<string, [source: string, fourth: unknown]> = {
  'async-mutex': [
    `import { Mutex, Semaphore, withTimeout } from 'async-mutex';
     export default class {
       #mutex = withTimeout(new Mutex(), 100); #slots = new Semaphore(2); #byKey = new Map(); #total = 0;
       async step(n) {
         this.#byKey.set(n, new Mutex());
         const add = async () => { const seen = this.#total; await new Promise((r) => setTimeout(r, 5)); this.#total = seen + n; };
         await Promise.all([1, 2].map(() => this.#slots.runExclusive(() => this.#mutex.runExclusive(add))));
         return this.#byKey.get(1).runExclusive(() => this.#total);
       }
     }`,
    20,
  ],
  'p-queue': [
    `import PQueue from 'p-queue';
     const queue = new PQueue({ concurrency: 1 });
     const order = [];
     let completed = 0;
     queue.on('completed', () => completed++);
     export default class {
       async step(n) {
         for (const priority of [0, 1, 2]) queue.add(async () => { order.push(n * 10 + priority); }, { priority });
         await queue.onIdle();
         return [completed, order.slice(-3)];
       }
     }`,
    [12, [40, 42, 41]],
  ],
  'lru-cache': [
    `import { LRUCache } from 'lru-cache';
     export default class {
       #cache = new LRUCache({ max: 3, ttl: 60_000, maxSize: 100, sizeCalculation: () => 1 });
       step(n) { this.#cache.set(n, { n }); this.#cache.get(1); return [...this.#cache.keys()]; }
     }`,
    [1, 4, 3],
  ],
  rxjs: [
    `import { BehaviorSubject, ReplaySubject, Subject, bufferCount, map, scan } from 'rxjs';
     export default class {
       input = new Subject(); total = new BehaviorSubject(0); recent = new ReplaySubject(2); pairs = [];
       constructor() { this.input.pipe(map((n) => n * 2), scan((a, b) => a + b, 0)).subscribe(this.total); this.input.subscribe(this.recent); }
       step(n) {
         const { pairs } = this;
         if (n === 1) this.input.pipe(bufferCount(2)).subscribe((pair) => pairs.push(pair));
         this.input.next(n);
         const replayed = [];
         this.recent.subscribe((each) => replayed.push(each)).unsubscribe();
         return [this.total.value, replayed, pairs];
       }
     }`,
    [
      20,
      [3, 4],
      [
        [1, 2],
        [3, 4],
      ],
    ],
  ],
  zod: [
    `import { z } from 'zod';
     const Tree = z.object({ id: z.number().int().max(3), email: z.email().optional(), get children() { return z.array(Tree).default([]); } });
     const Event = z.discriminatedUnion('type', [z.object({ type: z.literal('add'), tree: z.lazy(() => Tree.refine((t) => t.id > 0)) })]);
     export default class {
       kept = [];
       async step(n) {
         this.kept.push(z.record(z.string(), z.enum(['a', 'b'])).transform((r) => Object.keys(r).length + n));
         const result = await Event.safeParseAsync({ type: 'add', tree: { id: n, email: 'a@b.co', children: [{ id: 1 }] } });
         this.last = Event.safeParse({});
         return [result.error?.issues[0].code, this.kept.map((schema) => schema.parse({ x: 'a' }))];
       }
     }`,
    ['too_big', [2, 3, 4, 5]],
  ],
  uuid: [
    `import { v1, v4, v5, v7, validate } from 'uuid';
     export default class {
       ids = [];
       step(n) { this.ids.push(v7(), v7(), v1(), v4(), v5(String(n), v5.DNS)); return n === 4 ? new Set(this.ids.filter(validate)).size : this.ids; }
     }`,
    20,
  ],
  'decimal.js': [
    `import Decimal from 'decimal.js';
     export default class {
       total = new Decimal(0);
       step(n) {
         if (n === 1) { Decimal.set({ precision: 6 }); this.Short = Decimal.clone({ precision: 2 }); }
         this.total = this.total.plus('0.1');
         return [this.total.div(3).toString(), new this.Short(2).div(3).toString()];
       }
     }`,
    ['0.133333', '0.67'],
  ],
  'chess.js': [
    `import { Chess } from 'chess.js';
     export default class {
       game = new Chess();
       step(n) { this.game.move(['f3', 'e5', 'g4', 'Qh4#'][n - 1]); return [this.game.isCheckmate(), this.game.history().length]; }
     }`,
    [true, 4],
  ],
  'nodejs-order-book': [
    `import { OrderBook, Side } from 'nodejs-order-book';
     export default class {
       book = new OrderBook();
       step(n) {
         this.book.limit({ side: Side.SELL, id: 's' + n, size: 10, price: 100 + n });
         this.book.market({ side: Side.BUY, size: 6 });
         return this.book.depth()[0];
       }
     }`,
    [
      [103, 6],
      [104, 10],
    ],
  ],
  hono: [
    `import { Hono } from 'hono';
     const notes = new Map();
     const app = new Hono();
     app.use(async (c, next) => { await next(); c.header('x-notes', String(notes.size)); });
     app.post('/notes/:id', async (c) => { notes.set(c.req.param('id'), await c.req.json()); return c.json([...notes.keys()], 201); });
     export default class {
       async step(n) {
         const response = await app.fetch(new Request('http://host/notes/' + n, { method: 'POST', body: '{}' }));
         return [response.status, response.headers.get('x-notes'), await response.json()];
       }
     }`,
    [201, '4', ['1', '2', '3', '4']],
  ],
  immer: [
    `import { enableMapSet, produce } from 'immer';
     enableMapSet();
     export default class {
       versions = [{ fixed: { a: 1 }, seen: new Set() }];
       step(n) {
         this.versions.push(produce(this.versions.at(-1), (draft) => { draft.seen.add(n); }));
         const [first, last] = [this.versions[1], this.versions.at(-1)];
         return [[...last.seen], first.fixed === last.fixed, Object.isFrozen(first)];
       }
     }`,
    [[1, 2, 3, 4], true, true],
  ],
  'lodash-es': [
    `import { cloneDeep, memoize, once, uniqueId } from 'lodash-es';
     let runs = 0;
     const square = memoize((n) => (runs++, n * n));
     export default class {
       step(n) { this.first ??= once((value) => value); square(n % 2); return cloneDeep([uniqueId('id'), runs, this.first(n)]); }
     }`,
    ['id4', 2, 1],
  ],
  'date-fns': [
    `import { addBusinessDays, format, setDefaultOptions, startOfWeek } from 'date-fns';
     export default class {
       due = new Date();
       step(n) {
         if (n === 1) setDefaultOptions({ weekStartsOn: 1 });
         this.due = addBusinessDays(this.due, 1);
         return format(startOfWeek(this.due), 'EEE yyyy-MM-dd');
       }
     }`,
    'Mon 2030-01-07',
  ],
  nanoid: [
    `import { customAlphabet, nanoid } from 'nanoid';
     export default class {
       ids = new Set();
       step(n) { this.code ??= customAlphabet('abc123', 12); this.ids.add(nanoid()).add(this.code()); return n === 4 ? this.ids.size : [...this.ids]; }
     }`,
    8,
  ],
};

test.each(Object.entries(PACKAGES))(
  '%s runs alike in a realm that is never captured, one restored before every call and one upgraded',
  async (_, [source, fourth]) => {
    const program = await programOf(source);
    const steady = new Solo(program);
    let restored = new Solo(program);
    let result: unknown;
    for (const n of [1, 2, 3, 4]) {
      restored = restored.restored();
      result = steady.call('step', n);
      expect(restored.call('step', n)).toEqual(result);
    }
    expect(result).toEqual(fourth);
    expectSameState(restored, steady);
    await expectUpgradesUnseen(program, source);
  },
);
