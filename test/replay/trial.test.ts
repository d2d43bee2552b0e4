import { existsSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, expect, test } from 'vitest';
import { positionOf, workshop } from './support.js';

const STOCK = `import { park } from 'lockstep/service';
export default class Stock {
  #gate;
  wait() { return (this.#gate = park()); }
  open() { this.#gate.resolve(); }
  #left = 100;
  limit() { return 10; }
  take(count: number) { return (this.#left -= count); }
  note() {}
}`;
const SHOP = `import { group, oneWay, publish } from 'lockstep/service';
const stock = group('stock');
const sleep = (ms: number) => new Promise((resolve) => setTimeout(resolve, ms));
export default class Shop {
  #sold = 0;
  #limit = 0;
  async onStart() { this.#limit = await stock.limit(); }
  async buy(count: number) {
    if (count > this.#limit) throw new Error('Too many.');
    const left = await stock.take(count);
    publish('sales', count);
    this.#sold += count;
    return { left, id: crypto.randomUUID() };
  }
  sold() { return this.#sold; }
  spin() { for (;;); }
}`;
const BUSY = `import { group } from 'lockstep/service';
export default class Busy {
  static lockstep = { scheduling: 'concurrent', checkpointHoldMs: 60_000 };
  hold() { return group('stock').wait(); }
  async order(n: number) { return [await group('stock').take(1), crypto.randomUUID(), n]; }
}`;
const { cwd, start, replay, json } = workshop({ 'shop.ts': SHOP, 'stock.ts': STOCK, 'busy.ts': BUSY });
const at: Record<string, number> = {};

function edited(name: string, ...edits: [string, string][]) {
  const text = edits.reduce((source, [before, after]) => source.replace(before, after), SHOP);
  writeFileSync(join(cwd, name), text);
  return ['--group', 'shop', '--try', name];
}

beforeAll(async () => {
  const node = await start(['shop.ts', 'stock.ts'], { monitorTimeoutMs: 1000 });
  const shop = node.group('shop');
  await shop.buy(1);
  await shop.buy(7);
  at.seven = positionOf(node, 'shop') - 1;
  await expect(shop.buy(11)).rejects.toThrow('Too many');
  await expect(shop.spin()).rejects.toMatchObject({ code: 'isolated' });
  await shop.buy(2);
  await shop.sold();
  at.sold = positionOf(node, 'shop');
  await node.close();
});

test('code that moves its lines, sleeps, and draws more ids and random numbers changes no reply', async () => {
  const trial = await json(
    ...edited(
      'same.ts',
      ['export default', '\n\nexport default'],
      ['if (count >', 'clearTimeout(setTimeout(() => {}, 5)); if (count >'],
      [
        'return { left, id: crypto.randomUUID() };',
        'const id = crypto.randomUUID(); Math.random(); await sleep(1); await sleep(1); return { left, id };',
      ],
    ),
  );
  expect(trial).toMatchObject({ exit: 0, compared: 6, changed: 0, skipped: 1, state: [], ending: null });
});

test('the replies that would change are listed, with the calls and events that would', async () => {
  const { code, output } = await replay(
    ...edited(
      'fix.ts',
      ['count > this.#limit', 'count > 5'],
      ['sold() {', "sold() { oneWay('stock').note();"],
    ),
  );
  expect(code).toBe(1);
  expect(output).toMatch(
    new RegExp(
      `^position ${at.seven}: buy\\(7\\)\n  old        { left: 92, id: '.*' }\n  new        failed .*Too many`,
    ),
  );
  expect(output).toContain(`position ${at.sold}: sold()\n  old        10\n  new        3\n`);
  expect(output).toMatch(/Only the new code sends:\n.*the one-way call stock\.note\(\), in sold\(\)/);
  expect(output).toMatch(/Only the recorded code sent:\n.*stock\.take\(7\).*\n.*the event 7 on "sales"/);
  expect(output).toContain('2 of 6 replies');
});

test('a call that the log has no answer for ends the trial, and no answer is made up', async () => {
  // The log has an answer to take(2), but for another request.
  const trial = await json(
    ...edited('other.ts', ['stock.take(count)', 'stock.take(count === 7 ? 2 : count)']),
  );
  expect(trial).toMatchObject({
    ...{ exit: 3, compared: 1, changed: 0, to: at.seven },
    ending: {
      ...{ cause: 'no-answer', position: at.seven, during: { method: 'buy', args: [7] } },
      ...{ sent: { group: 'stock', method: 'take', args: [2] }, instead: [{ method: 'take', args: [7] }] },
    },
  });
});

test('--unskip tries a poison call: a fix answers it, and code that still hangs is stopped', async () => {
  const [fixed, hung] = await Promise.all([
    json(...edited('mended.ts', ['for (;;);', 'return 1;']), '--unskip'),
    replay('--try', 'shop.ts', '--unskip', '--timeout', '1'),
  ]);
  expect(fixed.changes).toMatchObject([
    { method: 'spin', old: { error: { code: 'isolated' } }, new: { result: 1 } },
  ]);
  const ending = `ended at position ${fixed.changes[0].position}, where the new code ran for longer`;
  expect(hung).toEqual({ code: 3, output: expect.stringContaining(ending) });
});

test('on a trimmed log with an upgrade, new code takes over from the checkpoint by way of onUpgrade', async () => {
  const node = await start(['shop.ts', 'stock.ts']);
  const shop = node.group('shop');
  for (let n = 0; n < 3; n++) {
    await shop.buy(1);
    await node.checkpoint('shop');
  }
  await shop.sold();
  await shop.buy(1);
  edited('next.ts', ['return this.#sold', 'return -this.#sold']);
  await node.upgrade('shop', join(cwd, 'next.ts'));
  expect(await shop.sold()).toBe(-14);
  // A clean stop would take one more checkpoint, and trim the upgrade away.
  const trials = await Promise.all([
    json('--try', 'shop.ts'),
    json(...edited('doubled.ts', ['sold() {', 'onUpgrade() { this.#sold *= 2; }\nsold() {'])),
    json('--group', 'shop', '--until', 'reply?.result < 0', '--print', 'this.#sold'),
    replay('--group', 'shop', '--at', '2'),
  ]).finally(() => node.close());
  const sold = (old: number, result: number) => ({ method: 'sold', old: { result: old }, new: { result } });
  expect(trials).toMatchObject([
    { exit: 1, isUpgrade: true, upgrades: [expect.any(Number)], changes: [sold(-14, 14)] },
    { exit: 1, isUpgrade: true, changes: [sold(13, 26), sold(-14, 27)] },
    { exit: 0, found: { value: 14 } },
    { code: 1, output: expect.stringContaining('has been trimmed') },
  ]);
});

test('new code takes over within the entry of a checkpoint, and runs the calls that it held back', async () => {
  const node = await start(['busy.ts', 'stock.ts']);
  const busy = node.group('busy');
  const logged = async (name: string, begin: () => Promise<unknown>) => {
    const [before, done] = [positionOf(node, name), begin()];
    await expect.poll(() => positionOf(node, name)).toBeGreaterThan(before);
    return { done };
  };
  await busy.order(0);
  const isWhole = () => existsSync(join(cwd, 'data/busy/log/0000000000000001.segment'));
  for (let round = 1; round < 10 && isWhole(); round++) {
    const begun = [
      await logged('stock', () => busy.hold()),
      await logged('busy', () => node.checkpoint('busy')),
      await logged('busy', () => busy.order(round)),
    ];
    await node.group('stock').open();
    await Promise.all(begun.map(({ done }) => done));
  }
  writeFileSync(join(cwd, 'minus.ts'), BUSY.replace(', n]', ', -n]'));
  const [trial, { from, found }] = await Promise.all([
    json('--group', 'busy', '--try', 'minus.ts'),
    json('--group', 'busy', '--until', 'true'),
  ]).finally(() => node.close());
  expect(found.unanswered).toMatchObject([{ method: 'order', state: 'suspended' }]);
  expect(trial).toMatchObject({ exit: 1, isUpgrade: true, from: from + 1, ending: null, droppedCount: 0 });
  expect(trial.changes[0].position).toBe(found.unanswered[0].position);
  for (const { args, differences } of trial.changes)
    expect(differences).toEqual([{ path: 'result[2]', first: args[0], second: -args[0] }]);
});
