import { join } from 'node:path';
import { describe, expect, test, vi } from 'vitest';
import { Isolation } from '../../src/group/isolation.js';
import { decodeBatch } from '../../src/logging/entries.js';
import { realClock } from '../../src/platform/system.js';
import { Phase, Pulse } from '../../src/replica/pulse.js';
import { folder } from '../support/files.js';
import { inlineNode, InlineWorkers } from '../support/inline.js';
import { MemoryDisk } from '../support/memory-disk.js';
import { programOf } from '../support/realm.js';

const sourceOf = (options = '{}', more = '') =>
  `export default class { static lockstep = ${options}; n = 0; add() { return ++this.n; } ${more} }`;
const counter = await programOf(sourceOf());
const live = (node) => node.status().members.flatMap(({ id, state }) => (state === 'live' ? id : []));
const faults = (node) => node.domain.events(0, { kinds: ['fault'] });

describe('properties', () => {
  test('layer as default, service, creation and live, and the live ones outlast a restart', async () => {
    const disk = new MemoryDisk();
    const a = await programOf(
      sourceOf("{ style: 'voting', replicas: 2, checkpointEvery: 50, retention: { maxKeys: 7, keepMs: 5 } }"),
    );
    const node = await inlineNode({ a }, { disk, checkpointEvery: 60, updateEvery: 61 });
    const { inForce } = await node.domain.configure('a', { updateEvery: 70, retention: { keepMs: 9 } });
    expect(inForce).toMatchObject({
      membership: 'automatic',
      style: 'voting',
      checkpointEvery: 60,
      updateEvery: 70,
      retention: { maxKeys: 7, keepMs: 9 },
    });
    expect(live(node)).toHaveLength(2);
    await node.domain.checkpoint('a');
    await node.crash();
    const again = await inlineNode({ a }, { disk, updateEvery: 62 });
    expect(again.domain.properties('a').inForce).toMatchObject({ checkpointEvery: 50, updateEvery: 70 });
    expect(again.texts()).toEqual([expect.stringContaining('updateEvery stays 70')]);
    expect((await again.domain.configure('a', { updateEvery: null })).inForce.updateEvery).toBe(62);
  });

  test('reach the replicas through the log', async () => {
    const node = await inlineNode({ a: counter });
    await node.domain.configure('a', { retention: { maxKeys: 1 } });
    await node.group('a', { idempotencyKey: '1' }).add();
    await expect(node.group('a', { idempotencyKey: '2', timeoutMs: 200 }).add()).rejects.toThrow(
      'it holds 1 keys',
    );
  });

  test.each([
    [{ style: 'lazy' }, 'style must be one of active, voting'],
    [{ replicas: 0 }, 'replicas must be a whole number above 0, not 0'],
    [{ replicas: 17 }, 'replicas must be at most 16'],
    [{ minReplicas: 4 }, 'minReplicas must be at most replicas (3)'],
    [{ slowLagEntries: 1e6 }, 'at most evictLagEntries'],
    [{ retention: { keep: 1 } }, 'retention.keep is not an option'],
    [{ replica: 1 }, 'replica is not an option'],
    [[], 'must be an object'],
  ])('that are wrong are refused, and nothing is logged: %o', async (changes, message) => {
    const node = await inlineNode({ a: counter }, { replicas: 3 });
    const { position } = node.status();
    await expect(node.domain.configure('a', changes as never)).rejects.toMatchObject({
      code: 'bad-request',
      message: expect.stringContaining(message),
    });
    expect(node.status().position).toBe(position);
  });
});

describe('members', () => {
  test('are added, migrated, promoted and removed, each with a new view', async () => {
    const node = await inlineNode({ a: counter }, { style: 'warm-passive', replicas: 1 });
    const { domain } = node;
    const views = [];
    domain.subscribe(({ view, primary, members }) => views.push({ view, primary, members }), {
      kinds: ['view'],
      groups: ['a'],
    });
    domain.subscribe(() => views.push('another group'), { groups: ['b'] });
    await node.group('a').add();
    expect(await domain.addMember('a')).toBe('r2');
    await domain.setPrimary('a', 'r2');
    expect(await domain.migrateMember('a', 'r2')).toBe('r3');
    await domain.removeMember('a', 'r1');
    await expect(domain.removeMember('a', 'r3')).rejects.toMatchObject({ code: 'conflict' });
    await expect(domain.setPrimary('a', 'r1')).rejects.toMatchObject({ code: 'unknown-member' });
    expect([await node.group('a').add(), domain.properties('a').inForce.replicas]).toEqual([2, 1]);
    expect(views.at(-1)).toEqual({ view: node.status().view, primary: 'r3', members: ['r3'] });
    expect(new Set(views.map(({ view }) => view)).size).toBe(views.length);
    expect(views.map(({ primary }) => primary)).not.toContain(null);
  });

  test('are replaced only down to the minimum, and one cause makes one event', async () => {
    const node = await inlineNode({ a: counter }, { replicas: 4, minReplicas: 2 });
    for (const member of node.workers.members.slice(0, 3)) member.crash();
    await expect.poll(() => live(node)).toEqual(['r5', 'r4']);
    await expect.poll(() => faults(node)).toMatchObject([{ cause: 'crashed', members: ['r1', 'r2', 'r3'] }]);
  });

  test('are not replaced under manual membership, and calls are refused until one is added', async () => {
    const node = await inlineNode({ a: counter }, { replicas: 1, membership: 'manual' });
    await node.group('a').add();
    node.domain.kill('a', 'r1');
    await expect(node.group('a', { timeoutMs: 30 }).add()).rejects.toMatchObject({ outcome: 'not-executed' });
    expect([node.domain.isReady, node.status().problem]).toEqual([false, expect.stringContaining('Add one')]);
    await node.domain.addMember('a');
    expect(await node.group('a').add()).toBe(2);
  });

  test('that keep dying are replaced ever more slowly', async () => {
    const delays = [];
    const after = (ms, callback) =>
      realClock.after(ms === 100 || ms < 50 ? ms : (delays.push(ms), 0), callback);
    const node = await inlineNode(
      { a: counter },
      { replicas: 1, clock: { ...realClock, after }, monitorIntervalMs: 10 },
    );
    node.workers.says = (member, message) =>
      member < 8 ? { kind: 'failed', code: 'data-damaged', message: 'Broken.' } : message;
    node.domain.kill('a', 'r1');
    await expect.poll(() => live(node)).toEqual(['r8']);
    expect(delays).toEqual(expect.arrayContaining([200, 400, 800, 1600]));
  });

  test('that stand still are found, and a paused primary is succeeded', async () => {
    const node = await inlineNode(
      { a: counter },
      { style: 'semi-active', monitorIntervalMs: 10, monitorTimeoutMs: 100 },
    );
    node.workers.paused.add(1);
    expect(await node.group('a').add()).toBe(1);
    await expect.poll(() => faults(node)).toMatchObject([{ cause: 'hung', members: ['r1'] }]);
  });

  test('that say they are not alive are rebuilt, one at a time', async () => {
    const a = await programOf(sourceOf('{}', 'isAlive() { return this.n !== 1; }'));
    const node = await inlineNode({ a }, { monitorIntervalMs: 5 });
    await node.group('a').add();
    await expect
      .poll(() => faults(node))
      .toMatchObject([{ cause: 'unhealthy', members: ['r1'], text: 'isAlive() returned false.' }]);
    expect(await node.group('a').add()).toBe(2);
  });

  test('are no longer asked an isAlive that writes, and stay alike', async () => {
    const node = await inlineNode(
      { a: await programOf(sourceOf('{}', 'isAlive() { this.n += 100; }')) },
      { monitorIntervalMs: 5 },
    );
    await expect.poll(() => node.texts()[0]).toContain('isAlive() changes the state');
    expect(await node.group('a').add()).toBe(1);
    await node.domain.checkpoint('a');
    expect(node.texts().filter((text) => text.includes('is out'))).toHaveLength(1);
  });

  test('that fall behind first slow the intake, and are then taken out', async () => {
    const delays: number[] = [];
    const after = (ms, callback) =>
      realClock.after(ms < 21 && ms !== 5 ? (delays.push(ms), ms / 10) : ms, callback);
    const node = await inlineNode(
      { a: counter },
      { slowLagEntries: 10, evictLagEntries: 30, monitorIntervalMs: 5, clock: { ...realClock, after } },
    );
    node.workers.paused.add(2);
    for (let n = 0; n < 9; n++) await node.group('a').add();
    expect(delays).toEqual([]);
    for (let n = 0; n < 20; n++) await node.group('a').add();
    expect([delays.length > 10, delays.toSorted((x, y) => x - y), faults(node)]).toEqual([true, delays, []]);
    for (let n = 0; n < 5; n++) await node.group('a').add();
    await expect.poll(() => faults(node)).toMatchObject([{ cause: 'slow', members: ['r2'] }]);
  });

  test('leave no timer running once the group is idle', async () => {
    let timers = 0;
    const after = (ms, callback) => {
      let isPending = ++timers > 0;
      const end = () => void (isPending && timers--, (isPending = false));
      const cancel = realClock.after(ms, () => (end(), callback()));
      return () => (end(), cancel());
    };
    const a = await programOf(sourceOf('{}', 'isAlive() { return true; }'));
    await (await inlineNode({ a }, { clock: { ...realClock, after } })).group('a').add();
    await expect.poll(() => timers).toBe(0);
  });
});

test('the reply to a call that was slow leaves only once the log says that it completed', async () => {
  const node = await inlineNode(
    { a: counter },
    { replicas: 1, monitorIntervalMs: 5, monitorTimeoutMs: 1800 },
  );
  const slowAt = vi.spyOn(Isolation.prototype, 'slowAt');
  let pulse!: Pulse;
  const entries = [];
  node.workers.told = (_, message) => {
    if (message.kind === 'start') pulse = new Pulse(message.pulse);
    if (message.kind === 'apply')
      entries.push(...decodeBatch(message.records[0].payload).entries.map(({ entry }) => entry));
    return message;
  };
  node.domain.kill('a', 'r1');
  await expect.poll(() => live(node)).toEqual(['r2']);
  const position = node.status().position + 1;
  node.workers.paused.add(2);
  pulse.enterStep(Phase.Step, position, 0, undefined, false);
  const call = node
    .group('a', { idempotencyKey: 'k' })
    .add()
    .then(() => node.status().position);
  await expect.poll(() => slowAt).toHaveBeenCalledWith(position);
  node.workers.resume(2);
  expect(await call).toBe(position + 1);
  await expect.poll(() => entries).toContainEqual({ kind: 'completed', through: position });
});

describe('a transfer', () => {
  const large = programOf(sourceOf('{}', 'bytes = new Uint8Array(3_500_000);'));

  test('comes from the chosen donor, while the others go on', async () => {
    const node = await inlineNode({ a: await large });
    node.workers.paused.add(2);
    const adding = node.domain.addMember('a', { donor: 'r2' });
    expect(await node.group('a').add()).toBe(1);
    node.workers.resume(2);
    expect(await adding).toBe('r4');
    expect(node.texts()[0]).toMatch(/^Member r4 has the state at position \d+ from r2/);
    expect(await node.group('a', { replies: 'all' }).add()).toMatchObject(Array(4).fill({ result: 2 }));
  });

  test.each(['dies', 'sends a damaged chunk'])(
    'goes on from another donor, at the same byte, if the first %s',
    async (what) => {
      const node = await inlineNode({ a: await large });
      let chunks = 0;
      node.workers.says = (member, message) => {
        const bytes = member === 2 && message.kind === 'answer' ? message.answer?.['bytes'] : undefined;
        if (bytes && ++chunks === 3 && what === 'dies') node.workers.members[1].crash();
        else if (bytes && chunks === 3) bytes[5] ^= 1;
        return message;
      };
      await node.domain.addMember('a', { donor: 'r2' });
      expect(node.texts()).toContainEqual(
        expect.stringMatching(/^Member r4 goes on with its state from r\d, at byte 2097152/),
      );
    },
  );
});

describe('a group', () => {
  const caller = programOf(`import { group } from 'lockstep/service';
    export default class { ask(method) { return group('b')[method]().catch((error) => error.code); } }`);

  test('that is created runs again after a restart, until it is deleted', async () => {
    const [disk, file] = [new MemoryDisk(), join(folder({ 'b.ts': sourceOf() }), 'b.ts')];
    const node = await inlineNode({ a: await caller }, { disk });
    expect(await node.group('a').ask('add')).toBe('unknown-group');
    expect(await node.domain.createGroup(file, { properties: { replicas: 1 } })).toBe('b');
    await expect(node.domain.createGroup(file)).rejects.toMatchObject({ code: 'conflict' });
    expect(await node.group('a').ask('add')).toBe(1);
    await node.crash();
    const again = await inlineNode({ a: await caller }, { disk });
    const b = again.group('b');
    expect([await b.add(), again.status('b').members.length]).toEqual([2, 1]);
    await again.domain.deleteGroup('b');
    expect([await again.group('a').ask('add'), await again.storage.groups()]).toEqual([
      'unknown-group',
      ['a'],
    ]);
    await again.domain.createGroup(file);
    expect([await b.add(), await again.group('a').ask('add')]).toEqual([1, 2]);
  });

  test('that is deleted leaves no other group waiting', async () => {
    const b = await programOf(
      "import { park } from 'lockstep/service'; export default class { wait() { return park(); } }",
    );
    const node = await inlineNode({ a: await caller, b });
    const { position } = node.status('b');
    const waiting = node.group('a').ask('wait');
    await expect.poll(() => node.status('b').position).toBe(position + 1);
    await node.domain.deleteGroup('b');
    expect(await waiting).toBe('stalled');
  });

  test('that is kept after a failed creation does not keep the node down, and can be deleted', async () => {
    const disk = new MemoryDisk();
    const node = await inlineNode({ a: counter }, { disk });
    const source =
      "import { group } from 'lockstep/service'; export default class { async onStart() { await group('a').add(); throw new Error('oops'); } }";
    await expect(node.domain.createGroup(join(folder({ 'b.ts': source }), 'b.ts'))).rejects.toThrow('oops');
    await node.crash();
    const again = await inlineNode({ a: counter }, { disk });
    expect([again.texts(), await again.group('a').add()]).toEqual([
      [expect.stringMatching(/^It is left out.*oops/)],
      2,
    ]);
    await again.domain.deleteGroup('b');
    expect(await again.storage.groups()).toEqual(['a']);
  });

  test("that can't start is not created", async () => {
    const node = await inlineNode({ a: counter });
    const path = folder({ 'b.ts': "export default class { onStart() { throw new Error('oops'); } }" });
    await expect(node.domain.createGroup(join(path, 'b.ts'))).rejects.toThrow('oops');
    await expect(node.domain.createGroup(join(path, 'c.ts'))).rejects.toMatchObject({ code: 'bad-request' });
    await expect(node.domain.createGroup(join(path, 'b.ts'), { name: '../b' })).rejects.toThrow(
      "can't be the name of a group",
    );
    expect([await node.storage.groups(), node.domain.isReady]).toEqual([['a'], true]);
  });
});

describe("a bootstrap's replies", () => {
  const config = programOf(
    "export default class { asked = 0; load() { this.asked++; return 'x'.repeat(5000); } count() { return this.asked; } }",
  );
  const user = (who: string) =>
    programOf(`import { group } from 'lockstep/service';
      export default class { static lockstep = { bootstrapReplies: '${who}' };
        async onStart() { this.size = (await group('b').load()).length; } read() { return this.size; } }`);
  const checkpointBytes = (disk: MemoryDisk) =>
    Object.entries(disk.files()).find(([path]) => /a.checkpoints./.test(path))![1].length;

  test.each([
    ['caller', true],
    ['callee', false],
  ])(
    'are kept by the %s, and a recovery repeats no call, even with the callee down',
    async (who, isInCheckpoint) => {
      const [disk, a] = [new MemoryDisk(), await user(who)];
      const node = await inlineNode({ a, b: await config }, { disk });
      await node.domain.checkpoint('a');
      node.domain.kill('a', 'r1');
      await expect.poll(() => live(node)).toHaveLength(3);
      expect([await node.group('b').count(), checkpointBytes(disk) > 5000]).toEqual([1, isInCheckpoint]);
      if (who === 'callee')
        await expect(node.domain.deleteGroup('b')).rejects.toThrow('b keeps the replies that a needs');
      await node.crash();
      expect(await (await inlineNode({ a }, { disk })).group('a').read()).toBe(5000);
    },
  );

  test('reach a member that joins while the others are still in the bootstrap', async () => {
    const workers = new InlineWorkers();
    const slow = await programOf(
      'export default class { asked = 0; async load() { this.asked++; await new Promise((r) => setTimeout(r, 100)); return "x"; } count() { return this.asked; } }',
    );
    workers.says = (member, message) => {
      if (member === 2 && message.kind === 'applied' && message.through === 1)
        setImmediate(() => workers.members[1].crash());
      return message;
    };
    const node = await inlineNode({ a: await user('caller'), b: slow }, { workers });
    expect([live(node), await node.group('b').count()]).toEqual([['r1', 'r4', 'r3'], 1]);
  });
});
