/** Cases in which a replay could give an answer that looks sure, and is wrong. */
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, beforeAll, expect, test } from 'vitest';
import type { LockstepNode } from '../../src/index.js';
import { positionOf, workshop } from './support.js';

const STOCK = `export default class { count = 100; left() { return this.count; } take() { this.count--; } }`;
const SHOP = `import { group, park, publish } from 'lockstep/service';
const stock = group('stock');
class Open {}
class Closed {}
class Sold extends Closed {}
export const makeOpen = () => new Open();
export default class Shop {
  state = new Open();
  #takings = 5;
  get #net() { return this.#takings - 9; }
  net() { return this.#net; }
  error = new RangeError('x');
  since = new Date(5);
  days = new Map([[this.since, 'first']]);
  async buy() { const left = await stock.left(); await stock.take(); return left; }
  async audit() { const before = await stock.left(); await stock.take(); return stock.left(); }
  blink() { publish('door', 'open'); publish('door', 'shut'); }
  ring() { publish('bell', 1); }
  knock() {}
  wait(name: string) { return (this.waiting = park()); }
  close(reason: string) { this.state = new Sold(); this.waiting.resolve(this.state instanceof Closed); }
}`;
const { cwd, start, json } = workshop({ 'shop.ts': SHOP, 'stock.ts': STOCK });
const at = { rested: 0, closed: 0 };
let node: LockstepNode;

beforeAll(async () => {
  node = await start(['shop.ts', 'stock.ts']);
  const shop = node.group('shop');
  for (const method of ['buy', 'audit', 'blink', 'ring', 'knock']) await shop[method]();
  const waiting = shop.wait('ann');
  await shop.knock();
  await node.checkpoint('shop');
  await shop.knock();
  at.rested = positionOf(node, 'shop');
  await Promise.all([shop.close('sold'), waiting]);
  at.closed = positionOf(node, 'shop');
  for (let n = 0; n < 80; n++) await shop.knock();
});
afterAll(() => node.close());

const shop = (...args: string[]) => json('--group', 'shop', ...args);
function tried(name: string, ...edits: [string, string][]) {
  writeFileSync(
    join(cwd, name),
    edits.reduce((source, [before, after]) => source.replace(before, after), SHOP),
  );
  return shop('--try', name);
}

test('a call that has changed places with another gets no answer from before that one', async () => {
  const [swapped, shortened] = await Promise.all([
    tried('swapped.ts', [
      'const left = await stock.left(); await stock.take();',
      'await stock.take(); const left = await stock.left();',
    ]),
    tried('shortened.ts', ['const before = await stock.left();', '']),
  ]);
  expect(swapped).toMatchObject({ exit: 3, ending: { cause: 'no-answer', sent: { method: 'left' } } });
  expect(shortened).toMatchObject({ changed: 0, droppedCount: 1, ending: null });
});

test('an event that changes its place, or the call that publishes it, is a change', async () => {
  const trial = await tried(
    'events.ts',
    [
      "publish('door', 'open'); publish('door', 'shut');",
      "publish('door', 'shut'); publish('door', 'open');",
    ],
    [
      "ring() { publish('bell', 1); }\n  knock() {}",
      "ring() {}\n  knock() { this.rang ||= (publish('bell', 1), true); }",
    ],
  );
  expect(trial).toMatchObject({
    exit: 1,
    added: [{ during: { method: 'blink' } }, { during: { method: 'knock' } }],
    dropped: [{ during: { method: 'blink' } }, { during: { method: 'ring' } }],
  });
});

test('instanceof and the identity of a Date mean in a condition what they mean in the service', async () => {
  const print =
    '[this.state instanceof Sold, this.state instanceof Open, this.error instanceof RangeError, this.days.get(this.since), [...this.days.keys()][0] === this.since]';
  const condition = 'this.state instanceof Closed';
  expect(await shop('--until', condition, '--print', print)).toMatchObject({
    found: { position: at.closed, value: [true, false, true, 'first', true] },
  });
});

test('a private getter is not taken for a field that holds undefined', async () => {
  const { found, thrown } = await shop('--until', 'this.#net < 0');
  expect([found, thrown?.message]).toEqual([null, expect.stringContaining('no field #net')]);
  expect(thrown.position).toBeGreaterThan(at.closed);
});

test('a call that was parked before the checkpoint that a search starts from keeps its name', async () => {
  const condition = 'reply?.method === "wait" && reply.args[0] === "ann"';
  expect(await shop('--until', condition, '--from', String(at.rested))).toMatchObject({
    found: { position: at.closed },
  });
});

test('--print has to work only where a bisection ends', async () => {
  const search = ['--until', `position >= ${at.closed}`, '--bisect', '--from', String(at.closed - 1)];
  expect(await shop(...search, '--print', 'entry.args[0].length')).toMatchObject({
    found: { position: at.closed, value: 4 },
  });
});
