import { join } from 'node:path';
import { beforeAll, expect, test } from 'vitest';
import { replayFlags } from '../../src/cli/replay-flags.js';
import { perform } from '../../src/cli/replay-tasks.js';
import { replayFolder } from '../../src/node/replay.js';
import { positionOf, workshop } from './support.js';

const TICKETS = `export default class Tickets {
  #serial = 0;
  #sold: string[] = [];
  issue() { return ++this.#serial; }
  sell(name: string) { return this.#sold.push(name); }
  getState() { return this.#sold; }
  setState(sold: string[]) { this.#sold = sold; }
}`;
// Its replies never show that the state depends on the cache.
const PRICES = `import { transient } from 'lockstep/service';
const cache = transient(new Set<string>());
export default class Prices {
  #misses = new Map<string, number>();
  look(name: string) {
    if (!cache.has(name)) this.#misses.set(name, (this.#misses.get(name) ?? 0) + 1);
    cache.add(name);
  }
  idle() {}
}`;
const { cwd, start, replay, json } = workshop({ 'tickets.ts': TICKETS, 'prices.ts': PRICES });
const at: Record<string, number> = {};

// After the restart, the log records what a restored replica computes.
beforeAll(async () => {
  let node = await start(['tickets.ts', 'prices.ts']);
  await node.group('tickets').issue();
  await node.group('tickets').issue();
  await node.group('prices').look('tea');
  await node.close();
  node = await start(['tickets.ts', 'prices.ts']);
  const [tickets, prices] = [node.group('tickets'), node.group('prices')];
  const idle = () => Promise.all(Array.from({ length: 1500 }, () => prices.idle()));
  await tickets.sell('ann');
  expect(await tickets.issue()).toBe(1);
  at.issued = positionOf(node, 'tickets');
  await tickets.sell('bob');
  await idle();
  await prices.look('tea');
  at.looked = positionOf(node, 'prices');
  await idle();
  await node.close();
});

test('a failed check says which call differed, how, and which field is the cause', async () => {
  const { code, output } = await replay('--group', 'tickets');
  expect(code).toBe(1);
  expect(output).toMatch(/^tickets: FAILED\. Its output at position/);
  expect(output).toContain(`At position ${at.issued}, the output of a replica that ran on differs`);
  expect(output).toContain(`
  entry      issue()
  ran on:
    replied    3
  restored:
    replied    1
Their states differ in:
  this.#serial
    ran on     3
    restored   1
`);
  expect(output).toContain(`first differs from the log's at position ${at.issued}.`);
});

test('a difference that only the state has is narrowed down to its position', async () => {
  const comparison = await json('--group', 'prices', '--compare');
  expect(comparison.stride).toBeGreaterThan(1);
  expect(comparison).toMatchObject({
    exit: 1,
    split: {
      ...{ of: 'state', after: at.looked - 1, position: at.looked, first: { entry: { method: 'look' } } },
      differences: [{ path: "this.#misses.get('tea')", first: 1, second: 2 }],
    },
    mismatch: {
      of: 'state',
      checkpoint: { differences: [{ path: "this.#misses.get('tea')", first: 2, second: 1 }] },
    },
  });
});

test('a state that the log does not vouch for comes with a warning', async () => {
  const { code, output } = await replay('--group', 'tickets', '--until', 'this.#sold.length === 2');
  expect([code, output]).toEqual([1, expect.stringMatching(/#serial: 3[^]*may not show what happened/)]);
});

test('a long log shows progress, in a check and in a search', async () => {
  const [checking, searching]: string[][] = [[], []];
  const [data, report] = [join(cwd, 'data'), () => undefined];
  for await (const { group } of replayFolder(data, 'prices', report, (text) => checking.push(text)))
    expect(group).toBe('prices');
  const flags = replayFlags([data, '--group', 'prices', '--until', 'false']);
  await perform(flags, { report, progress: (text) => searching.push(text) }, false);
  expect(checking[0]).toBe('prices: reading the log');
  expect(searching.at(-1)).toMatch(/^prices: position (3,\d{3}) of \1$/);
});
