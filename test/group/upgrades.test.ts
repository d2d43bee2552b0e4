import { join } from 'node:path';
import { expect, test } from 'vitest';
import { simulate } from '../../src/testing.js';
import { folder } from '../support/files.js';
import { inlineNode } from '../support/inline.js';
import { MemoryDisk } from '../support/memory-disk.js';
import { programOf } from '../support/realm.js';

const HEAD = `import { group, park, schedule } from 'lockstep/service';
  const sleep = (ms) => new Promise((resolve) => setTimeout(resolve, ms));`;
const sourceOf = (body: string) => `${HEAD} export default class { ${body} }`;
const fileOf = (body: string) => join(folder({ 'service.ts': sourceOf(body) }), 'service.ts');
const V1 = '#cents = 0; add(n) { return (this.#cents += n); }';
const V2 =
  '#cents = 0; #fee = 1; add(n) { return (this.#cents += n - this.#fee); } fee() { return this.#fee; }';
const v1 = await programOf(sourceOf(V1));

test('state carries over by name, a new field keeps its initial value, and a retry gets its first reply', async () => {
  const node = await inlineNode({ a: v1 });
  await node.group('a', { idempotencyKey: 'k' }).add(10);
  const { code, position } = await node.domain.upgrade('a', fileOf(V2));
  expect([await node.group('a').add(10), await node.group('a', { idempotencyKey: 'k' }).add(10)]).toEqual([
    19, 10,
  ]);
  expect(node.status()).toMatchObject({ code, methods: ['add', 'fee'] });
  expect(node.domain.events(0, { kinds: ['upgraded'] })).toMatchObject([{ code, position }]);
  expect(await node.domain.upgrade('a', fileOf(V2))).toEqual({ code, position: null });
});

test('onUpgrade migrates', async () => {
  const node = await inlineNode({ a: v1 });
  await node.group('a').add(250);
  await node.domain.upgrade(
    'a',
    fileOf(
      "#euros = 0; onUpgrade(previous) { this.#euros = previous['#cents'] / 100; } read() { return this.#euros; }",
    ),
  );
  expect(await node.group('a').read()).toBe(2.5);
});

test.each([
  ['a syntax error', 'add( {', 'service.ts:'],
  ['a constructor that throws', `${V1} constructor() { throw new Error('oops'); }`, 'oops'],
  [
    'an onUpgrade that throws half way',
    `${V1} onUpgrade() { this.#cents = -1; throw new Error('oops'); }`,
    'oops',
  ],
  ['a field that would be lost', 'add() {}', '#cents'],
  ['state that no checkpoint could hold', `${V1} onUpgrade() { this.rest = [1].values(); }`, 'this.rest'],
  [
    'a start-up that never comes to rest',
    `${V1} onStart() { void group('a').add(0).then(() => sleep(1e6)); }`,
    'leaves work under way',
  ],
])('an upgrade with %s fails, and the old code serves, also after a restart', async (_, body, cause) => {
  const disk = new MemoryDisk();
  const node = await inlineNode({ a: v1 }, { disk });
  await node.group('a').add(1);
  await expect(node.domain.upgrade('a', fileOf(body))).rejects.toMatchObject({
    code: 'upgrade-failed',
    message: expect.stringContaining(cause),
  });
  expect(await node.group('a').add(1)).toBe(2);
  await node.crash();
  expect(await (await inlineNode({ a: v1 }, { disk })).group('a').add(1)).toBe(3);
});

test('earlier entries replay under the old code, even from the checkpoint before the upgrade', async () => {
  const disk = new MemoryDisk();
  const first = await inlineNode({ a: v1 }, { disk });
  await first.group('a').add(10);
  await first.domain.checkpoint('a');
  await first.group('a').add(10);
  await first.crash();
  const v2 = await programOf(sourceOf(V2));
  const second = await inlineNode({ a: v2 }, { disk });
  expect(await second.group('a').add(10)).toBe(29);
  await second.crash();
  const [newest] = Object.keys(disk.files())
    .filter((path) => path.endsWith('.checkpoint'))
    .sort()
    .reverse();
  disk.put(newest, new Uint8Array(5));
  const third = await inlineNode({ a: v2 }, { disk });
  expect([await third.group('a').add(10), third.texts()]).toEqual([
    38,
    [expect.stringContaining('Falling back')],
  ]);
});

test('parked calls and durable timers go on, and queued calls run under the new code', async () => {
  const body = (
    version: number,
  ) => `wait() { schedule(150)._ring(); return (this.reply = park()); } _ring() { this.reply.resolve(${version}); }
    async slow() { await sleep(100); return ${version}; }`;
  const node = await inlineNode({ a: await programOf(sourceOf(body(1))) });
  const a = node.group('a');
  const file = fileOf(body(2));
  let calls: Promise<unknown>[] = [];
  node.workers.told = (member, message) => {
    // The new bootstrap has run, and the upgrade's entry is about to be logged.
    if (member === 4 && message.kind === 'ask') calls = [a.wait(), a.slow(), a.slow()];
    return message;
  };
  await a.slow();
  await node.domain.upgrade('a', file);
  expect(await Promise.all(calls)).toEqual([2, 1, 2]);
});

test("the new bootstrap repeats none of the old one's calls, makes its own once, and replaces its interval", async () => {
  const b = await programOf(
    sourceOf('names = []; register(name) { return this.names.push(name); } list() { return this.names; }'),
  );
  const body = (more: string, mark: string) => `marks = new Set();
    async onStart() { this.rank = await group('b').register('a'); ${more} setInterval(() => this.marks.add('${mark}'), 5); }
    async read() { this.marks.clear(); await sleep(1); return [this.rank, this.second]; } seen() { return [...this.marks]; }`;
  const node = await inlineNode({ a: await programOf(sourceOf(body('', 'old'))), b });
  await node.domain.upgrade('a', fileOf(body("this.second = await group('b').register('more');", 'new')));
  node.domain.kill('a', 'r1');
  expect([await node.group('a').read(), await node.group('b').list()]).toEqual([
    [1, 2],
    ['a', 'more'],
  ]);
  await expect.poll(() => node.group('a').seen()).toEqual(['new']);
});

test("a failed upgrade's calls are not made again by the next attempt", async () => {
  const node = await inlineNode({ a: v1, b: v1 });
  const starting = (then: string) => fileOf(`${V1} async onStart() { await group('b').add(1); ${then} }`);
  await expect(node.domain.upgrade('a', starting("throw new Error('oops');"))).rejects.toThrow('oops');
  await node.domain.upgrade('a', starting(''));
  expect(await node.group('b').add(0)).toBe(1);
});

test('the simulator can rehearse an upgrade under faults, and finds one that fails', async () => {
  const path = folder({
    'a.ts': sourceOf(V1),
    'good.ts': sourceOf(`${V1} extra = 1;`),
    'bad.ts': sourceOf('add() {}'),
  });
  const scenario = (to: string) =>
    ({
      services: [join(path, 'a.ts')],
      workload: ({ a }) => a.add(1),
      faults: [
        'crash-node',
        'crash-member',
        'power-loss',
        { fault: 'upgrade', to: join(path, to), after: 5 },
      ],
      ...{ seeds: 8, operations: 30, output: false, shrink: false },
    }) as const;
  expect((await simulate(scenario('good.ts'))).reached['code upgraded']).toBeGreaterThan(4);
  await expect(simulate(scenario('bad.ts'))).rejects.toThrow(/was not upgraded.*#cents/s);
});
