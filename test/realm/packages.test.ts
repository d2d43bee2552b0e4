import { expect, test } from 'vitest';
import { differences, lines } from './support/cases.js';
import { SOAK } from '../support/scale.js';

test.runIf(SOAK)('real packages load, and give what they give on Node', async () => {
  const setup = `
    import { Mutex } from 'async-mutex';
    import { Chess } from 'chess.js';
    import { addDays, format } from 'date-fns';
    import Decimal from 'decimal.js';
    import { Hono } from 'hono';
    import { sign, verify } from 'hono/jwt';
    import { produce } from 'immer';
    import { cloneDeep, debounce, groupBy } from 'lodash-es';
    import { LRUCache } from 'lru-cache';
    import { nanoid } from 'nanoid';
    import { OrderBook } from 'nodejs-order-book';
    import Queue from 'p-queue';
    import { firstValueFrom, interval, take, toArray } from 'rxjs';
    import * as uuid from 'uuid';
    import { z } from 'zod';`;
  const cases = lines(`
    new Mutex().runExclusive(() => 1)
    { const game = new Chess(); game.move('e4'); return game.fen(); }
    format(addDays(new Date(2020, 1, 28, 5), 2), 'PPPPpppp')
    new Decimal('0.1').plus('0.2').sqrt()
    { const app = new Hono().post('/a/:id', async (c) => c.json([c.req.param('id'), c.req.query('q'), await c.req.json()], 201)); const response = await app.request('/a/1?q=é', { method: 'POST', body: '[2]' }); return [response.status, await response.json()]; }
    { const token = await sign({ a: 1 }, 'secret'); return [token, await verify(token, 'secret', 'HS256')]; }
    produce({ a: [1] }, (draft) => { draft.a.push(2); })
    [cloneDeep({ at: new Date(1) }), groupBy([1, 2, 3], (value) => value % 2), await new Promise((done) => debounce(done, 2)(1))]
    { const cache = new LRUCache({ max: 2, ttl: 60000, fetchMethod: async (key) => key }); cache.set('a', 1).set('b', 2); return [await cache.fetch('c'), [...cache.keys()]]; }
    nanoid().length
    { const book = new OrderBook(); book.limit({ side: 'sell', id: 'a', size: 5, price: 10 }); book.market({ side: 'buy', size: 2 }); return book.depth(); }
    new Queue({ concurrency: 1, timeout: 60000 }).addAll([() => 1, async () => 2])
    firstValueFrom(interval(1).pipe(take(3), toArray()))
    [uuid.version(uuid.v4()), uuid.version(uuid.v7()), uuid.v5('a', uuid.v5.URL)]
    { const schema = z.object({ a: z.url(), b: z.number() }); return [schema.parse({ a: 'http://a', b: 1 }), schema.safeParse({}).error.issues]; }
  `).map((each) => `({ value: await (async () => ${each})() })`);
  expect(await differences(cases, setup)).toEqual([]);
});
