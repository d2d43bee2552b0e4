// Holds the simulator's etcd to the real one, and to what it promises of its faults.
import { expect, test } from 'vitest';
import { type Change, type Etcd, get, type Operation, putJson, under } from '../../src/base/etcd.js';
import { sleep } from '../../src/base/waiting.js';
import { etcdStorage } from '../support/etcd-storage.js';
import { Random } from '../../src/testing/random.js';
import { EtcdClient } from '../../src/testing/simulator/etcd/client.js';
import { SimulatedEtcd } from '../../src/testing/simulator/etcd/server.js';
import { Loop } from '../../src/testing/simulator/loop.js';
import { describeStorage } from '../logging/conformance.js';
import { clientOf, describeWithEtcd, sharedEtcd } from '../support/etcd.js';
import { runs } from '../support/scale.js';

/** Its time passes whenever something waits for it. */
function model(seed = 1) {
  const [loop, random, reached] = [new Loop(), new Random(seed), new Set<string>()];
  let isRunning = false;
  const run = async () => {
    for (isRunning = true; loop.nextAt < Infinity;) await loop.run(() => true);
    isRunning = false;
  };
  const after = (delayMs: number, callback: () => void) => {
    const cancel = loop.root.after(delayMs, callback);
    if (!isRunning) void run();
    return cancel;
  };
  const clock = { after, now: () => loop.now, elapsed: () => loop.now, isAlive: true };
  const server = new SimulatedEtcd({ clock, latency: () => 1, reach: (path) => reached.add(path) });
  return { server, clock, random, reached, etcd: new EtcdClient(server, 'a', clock) };
}

let seeds = 0;
describeStorage('the model of etcd, with unknown outcomes', {
  largeRecordBytes: 3_000_000,
  create() {
    const { server, etcd, clock, random } = model(++seeds);
    server.trouble({ kind: 'doubt', random });
    return async () => etcdStorage({ etcd, clock, entropy: random, goesOn: () => true }, '/lockstep/test/');
  },
});

test('writes with no answer are lost, take effect, or come late, and the log has each once', async () => {
  const { server, etcd, clock, random, reached } = model();
  server.trouble({ kind: 'doubt', random });
  const { log } = await etcdStorage({ etcd, clock, entropy: random, goesOn: () => true }, '/').open('bank');
  for (let count = 0; count < 200; count++) await log.append(1, Uint8Array.of(count));
  await sleep(clock, 60_000);
  const stored: number[] = [];
  for await (const { payload } of log.read(1)) stored.push(...payload);
  expect(stored).toEqual([...Array(200).keys()]);
  expect([...reached].sort()).toEqual([
    'late write refused',
    'late write took effect',
    'request to etcd lost',
    'unanswered write refused',
    'unanswered write took effect',
  ]);
});

test('a lease lapses with its keys, but not while there is no quorum', async () => {
  const { server, etcd, clock, random } = model();
  await etcd.grant(7, 3, 100);
  await etcd.transact({ run: [putJson('/a', 1, 7)] }, 100);
  const end = server.trouble({ kind: 'no-quorum', random });
  await expect(etcd.transact({ run: [get({ key: '/a' })] }, 100)).rejects.toMatchObject({ kind: 'unknown' });
  await sleep(clock, 10_000);
  end();
  await sleep(clock, 2900);
  expect(server.keyspace.find({ key: '/a' })).toHaveLength(1);
  await sleep(clock, 700);
  expect([server.keyspace.find({ key: '/a' }), await etcd.renew(7, 100)]).toEqual([[], false]);
});

test('a full etcd refuses writes, of which the first may take effect, and still deletes', async () => {
  const stored = new Set<string>();
  for (let seed = 1; seed <= 10; seed++) {
    const { server, etcd, random } = model(seed);
    server.trouble({ kind: 'full', random });
    for (const key of ['/a', '/b'])
      await expect(etcd.transact({ run: [putJson(key, 1)] }, 100)).rejects.toMatchObject({ kind: 'full' });
    const { found } = await etcd.transact({ run: [get(under('/')), { kind: 'delete', ...under('/') }] }, 100);
    stored.add(String(found[0].map(({ key }) => key)));
  }
  expect([...stored].sort()).toEqual(['', '/a']);
});

describeWithEtcd('beside real etcd', () => {
  const cluster = sharedEtcd();
  const TIMEOUT_MS = 20_000;

  /** What it answers to the requests that a seed picks, and what its watches give. */
  async function transcriptOf(etcd: Etcd, seed: number) {
    const random = new Random(seed);
    const lines: unknown[] = [];
    const key = () => `/${random.pick(['a', 'a/1', 'a/2', 'b', 'b/1', 'c', 'd', 'e'])}`;
    const span = () => (random.chance(0.6) ? { key: key() } : { key: key(), end: key() });
    const lease = () => 10 * seed + random.between(1, 3);
    const operation = (): Operation =>
      random.pick<() => Operation>([
        () => putJson(key(), random.below(100), random.chance(0.2) ? lease() : undefined),
        () => putJson(key(), random.below(100)),
        () => ({ kind: 'delete', ...span() }),
        () => ({ kind: 'get', ...span(), ...(random.chance(0.3) && { keysOnly: true }) }),
        () => ({ kind: 'get', key: key(), end: '\0', limit: random.between(1, 4) }),
      ])();
    const some = <Item>(most: number, make: () => Item) =>
      Array.from({ length: random.between(0, most) }, make);
    const plain = ({ key, value, revision }: Change) => [key, value && [...value], revision];
    const watched = (from: number, last: number) =>
      new Promise((resolve) => {
        const seen: unknown[] = [];
        const take = (changes: readonly Change[]) => {
          seen.push(...changes.map(plain));
          if (changes.at(-1)?.revision !== last) return;
          cancel();
          resolve(seen);
        };
        const cancel = etcd.watch(under('/'), from, take, () => resolve('ended'));
      });
    const transact = async (transaction: Parameters<Etcd['transact']>[0]) => {
      const { held, revision, found } = await etcd.transact(transaction, TIMEOUT_MS);
      lines.push([held, revision, found.map((pairs) => pairs.map(plain))]);
      return revision;
    };

    const first = await transact({ run: [putJson('/a', 0)] });
    let now = first;
    for (let step = 0; step < 250; step++) {
      const when = some(2, () => ({ ...span(), revision: random.chance(0.5) ? 0 : now - random.below(3) }));
      const request = { when, run: [operation(), ...some(3, operation)], otherwise: some(2, operation) };
      const [choice, id] = [random.below(20), lease()];
      try {
        if (choice < 2) await etcd.grant(id, 600, TIMEOUT_MS);
        else if (choice === 2) await etcd.revoke(id, TIMEOUT_MS);
        else if (choice === 3) lines.push(await etcd.renew(id, TIMEOUT_MS));
        else now = await transact(request);
      } catch (error) {
        lines.push([error.kind, /duplicate key|lease not found/.exec(error.message)?.[0]]);
      }
    }
    for (const run of [
      Array.from({ length: 129 }, () => get({ key: '/a' })),
      [putJson('/a', 'x'.repeat(1_600_000))],
    ])
      lines.push(await transact({ run }).catch(({ kind }) => kind));
    for (const id of [1, 2, 3]) await etcd.revoke(10 * seed + id, TIMEOUT_MS);
    const last = await transact({ run: [putJson('/a', 0)] });
    lines.push(await watched(first, last));
    await etcd.compact(last, TIMEOUT_MS);
    lines.push(await watched(last - 1, last), await watched(last, last));
    lines.push(await etcd.compact(last + 1, TIMEOUT_MS).catch(({ kind }) => kind));
    return lines;
  }

  test('the model answers random requests alike', async () => {
    const [real, { server, clock }] = [clientOf(cluster), model()];
    // Or each lease would lapse as soon as the test waits for the real one.
    const timeless = {
      ...clock,
      after: (ms, callback) => (ms > 1000 ? () => {} : clock.after(ms, callback)),
    };
    Object.assign(server.parts, { clock: timeless });
    for (let seed = 1; seed <= runs(2); seed++) {
      const expected = await transcriptOf(real, seed);
      expect(await transcriptOf(new EtcdClient(server, 'a', clock), seed)).toEqual(expected);
      expect(JSON.stringify(expected)).toMatch(/(?=.*duplicate key)(?=.*lease not found)(?=.*\[false,)/);
    }
  });
});
