// What the back end assumes of etcd, and what it does about it, against the real thing.
import { expect, onTestFinished, test } from 'vitest';
import { freePort } from '../../scripts/etcd.js';
import { type Etcd, EtcdError, get, putJson, type Transaction, under } from '../../src/base/etcd.js';
import { Compactor } from '../../src/cluster/compactor.js';
import { Directory } from '../../src/cluster/directory.js';
import { Layout, putRecord } from '../../src/cluster/records.js';
import { keysOf } from '../../src/logging/etcd/keys.js';
import { openEtcdStore } from '../../src/logging/etcd/store.js';
import { realClock, realEntropy } from '../../src/platform/system.js';
import { bytes, failureOf, noise, recordsOf, textsOf } from '../logging/support.js';
import { clientOf, describeWithEtcd, ownEtcd, sharedEtcd } from '../support/etcd.js';
import { folder } from '../support/files.js';
import { runs } from '../support/scale.js';

let count = 0;
const newKeys = () => keysOf(`/lockstep/etcd-${++count}/`, 'bank');
const world = { clock: realClock, entropy: realEntropy, goesOn: () => true };
const open = (etcd: Etcd, keys = newKeys(), more = {}) =>
  openEtcdStore({ ...world, etcd, ...more }, keys, 'here');
const run = (etcd: Etcd, ...operations: Transaction['run']) => etcd.transact({ run: operations }, 20_000);

/** Its next writes fail as `unknown`: `done` after they have taken effect, `late` before, and then they are kept. */
function lossy(etcd: Etcd) {
  const [plan, late] = [[] as ('done' | 'late')[], [] as Transaction[]];
  const transact: Etcd['transact'] = async (transaction, timeoutMs) => {
    const fate = transaction.run.some(({ kind }) => kind !== 'get') ? plan.shift() : undefined;
    if (fate === undefined) return etcd.transact(transaction, timeoutMs);
    if (fate === 'late') late.push(transaction);
    else await etcd.transact(transaction, 20_000);
    throw new EtcdError('unknown', 'No answer.');
  };
  const land = async () => (await etcd.transact(late.shift()!, 20_000)).held;
  return { etcd: { transact } as Etcd, plan, land };
}

describeWithEtcd('on a real etcd', () => {
  const cluster = sharedEtcd();

  test('a write whose answer is lost is stored once, and so is one that arrives again after a trim', async () => {
    const { etcd, plan, land } = lossy(clientOf(cluster));
    plan.push('done', 'late');
    const { log } = await open(etcd);
    expect(await land()).toBe(false);
    plan.push('done');
    expect(await log.append(1, bytes('a'))).toMatchObject({ first: 1 });
    plan.push('late', 'done');
    expect(await log.append(1, bytes('b'))).toMatchObject({ first: 2 });
    await log.append(1, bytes('c'));
    await log.trim(3);
    expect([await land(), await textsOf(log), log.last]).toEqual([false, ['c'], 3]);
  });

  test('a writer that is replaced can neither write nor confirm, and what it had sent does not land', async () => {
    const [client, keys, reasons] = [clientOf(cluster), newKeys(), [] as string[]];
    const { etcd, plan, land } = lossy(client);
    let goesOn = true;
    const first = await open(etcd, keys, { goesOn: () => goesOn });
    await first.log.append(1, bytes('a'));
    [goesOn, plan[0]] = [false, 'late'];
    expect(await failureOf(first.log.append(1, bytes('lost')))).toMatchObject({
      mayBeStored: true,
      fatal: true,
    });

    const second = await open(client, keys, { ended: (reason: string) => reasons.push(reason) });
    expect([await land(), await second.confirm(), second.epoch > first.epoch]).toEqual([false, true, true]);
    const third = await open(client, keys);
    expect(await failureOf(second.log.append(1, bytes('stale')))).toMatchObject({
      mayBeStored: false,
      fatal: true,
    });
    expect(reasons).toEqual(['Another node has taken over here.']);
    await open(client, keys);
    expect([await third.confirm(), await textsOf(third.log)]).toEqual([false, ['a']]);
  });

  test('a record that was changed or deleted in etcd is named, and so is a later format', async () => {
    const [etcd, keys] = [clientOf(cluster), newKeys()];
    const { log } = await open(etcd, keys);
    for (const text of 'abc') await log.append(1, bytes(text));
    const [pairs] = (await run(etcd, get(under(`${keys.data}log/`)))).found;
    const flipped = Buffer.from(pairs[2].value).fill('x', pairs[2].value.length - 1);
    await run(
      etcd,
      { kind: 'delete', key: pairs[0].key },
      { kind: 'put', key: pairs[2].key, value: flipped },
    );
    expect((await failureOf(recordsOf(log, 1))).message).toMatch(/position 1 is missing/);
    expect((await failureOf(recordsOf(log, 2))).message).toBe(
      `The key ${pairs[2].key} in etcd is damaged: it fails its checksum.`,
    );
    await run(etcd, putJson(keys.head, { format: 2 }));
    expect(await failureOf(open(etcd, keys))).toMatchObject({ code: 'data-too-new' });
  });

  test('etcd refuses a request above 1.5 MiB or 128 operations, and lengthens a lease of one second', async () => {
    const etcd = clientOf(cluster);
    const large = { kind: 'put', key: '/lockstep/large', value: new Uint8Array(1.6 * 2 ** 20) } as const;
    const many = Array.from({ length: 129 }, (_, index) => putJson(`/lockstep/${index}`, 0));
    expect(await failureOf(run(etcd, large))).toMatchObject({ kind: 'refused' });
    expect(await failureOf(run(etcd, ...many))).toMatchObject({ kind: 'refused' });
    for (const seconds of [1, 1]) await etcd.grant(7, seconds, 20_000);
    const asked = await fetch(`${cluster.urls[0]}/v3/lease/timetolive`, { method: 'POST', body: '{"ID":7}' });
    expect(await asked.json()).toMatchObject({ grantedTTL: '2' });
    for (let times = 0; times < 2; times++) await etcd.revoke(7, 20_000);
    expect(await etcd.renew(7, 20_000)).toBe(false);
  });

  test('a directory whose watch is cancelled by a compaction misses no change', async () => {
    const [etcd, layout] = [clientOf(cluster), new Layout('compacted')];
    const lead = (group: string) => run(etcd, putRecord(layout.leads + group, { run: group }));
    await lead('gone');
    const directory = new Directory({ ...world, etcd, layout });
    onTestFinished(() => directory.stop());
    await directory.refresh();
    await run(etcd, { kind: 'delete', key: `${layout.leads}gone` });
    await lead('a');
    await etcd.compact((await lead('b')).revision, 20_000);
    directory.follow();
    await expect.poll(() => [...directory.leads.keys()]).toEqual(['a', 'b']);
    await lead('c');
    await expect.poll(() => directory.leads.get('c')?.run).toBe('c');
  });

  test('a client moves on from a member that is down, and hears the clock of one that is up', async () => {
    const etcd = clientOf({ urls: [`http://127.0.0.1:${await freePort()}`, ...cluster.urls] });
    expect(await (await open(etcd)).log.append(1, bytes('a'))).toMatchObject({ first: 1 });
    const [before, clocks] = [Date.now(), new Map<string, number>()];
    await etcd.askClocks((member, now) => clocks.set(member, now), 20_000);
    expect([...clocks.keys()]).toEqual(cluster.urls);
    expect(clocks.get(cluster.urls[0])).toSatisfy(
      (now: number) => now > before - 1000 && now < Date.now() + 1000,
    );
  });

  test('over its quota, etcd stores exactly the records that were acknowledged, and goes on once there is room', async () => {
    const quota = (bytes: number) => ({
      flags: ['--quota-backend-bytes', String(bytes)],
      folder: data,
      places,
    });
    const [data, places] = [folder(), [{ ports: [await freePort(), await freePort()] }]];
    const small = await ownEtcd(quota(2 * 2 ** 20));
    const [etcd, keys] = [clientOf(small), newKeys()];
    const { log } = await open(etcd, keys);
    let [stored, refusal] = [0, undefined as unknown];
    while (refusal === undefined && stored < 2000)
      await log.append(1, noise(50_000)).then(
        () => stored++,
        (error: unknown) => (refusal = error),
      );
    expect(refusal).toMatchObject({
      mayBeStored: false,
      fatal: false,
      message: expect.stringMatching(/space exceeded.*disarm/),
    });
    const [pairs] = (await run(etcd, { kind: 'get', ...under(`${keys.data}log/`), keysOnly: true })).found;
    expect([pairs.length, log.last]).toEqual([stored, stored]);

    const post = async (path: string, body: object) =>
      (
        await fetch(`${small.urls[0]}/v3/maintenance/${path}`, { method: 'POST', body: JSON.stringify(body) })
      ).json();
    await small.stop();
    await ownEtcd(quota(2 ** 30));
    for (const alarm of (await post('alarm', { action: 'GET' })).alarms)
      await post('alarm', { ...alarm, action: 'DEACTIVATE' });
    expect(await log.append(1, bytes('a'))).toMatchObject({ first: stored + 1 });
  });

  test('trims keep its size level, and its history is left alone once another user has a key there', async () => {
    const own = await ownEtcd();
    const [etcd, warnings] = [clientOf(own), [] as string[]];
    const prompt = { ...realClock, after: (_: number, due: () => void) => realClock.after(0, due) };
    const compactorFor = (historyMs?: number) =>
      new Compactor(etcd, prompt, historyMs, (_, text) => warnings.push(text));
    const compacted = () => own.metric(0, 'etcd_debugging_mvcc_compact_revision');
    const compactor = compactorFor();
    let freed = 0;
    const { log } = await open(etcd, newKeys(), {
      freed: (revision: number) => compactor.freed((freed = revision)),
    });
    const round = async () => {
      for (let records = 0; records < 4; records++) await log.append(1, noise(500_000));
      await log.trim(log.last);
    };
    const rounds = runs(12);
    for (let done = 0; done < rounds; done++) {
      await round();
      await expect.poll(compacted).toBe(freed);
    }
    // Each round writes 2 MB.
    expect(await own.metric(0, 'etcd_mvcc_db_total_size_in_bytes')).toBeLessThan(12e6);

    const before = freed;
    await run(etcd, putJson('/registry/pod', 1));
    await round();
    await expect
      .poll(() => warnings)
      .toEqual([expect.stringMatching(/leaves its history alone.*--etcd-history/)]);
    expect(await compacted()).toBe(before);
    compactorFor(0).freed(freed);
    await expect.poll(compacted).toBe(freed);
    expect((await run(etcd, get({ key: '/registry/pod' }))).found[0]).toHaveLength(1);
  });
});
