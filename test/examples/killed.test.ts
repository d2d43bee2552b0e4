import { expect, onTestFinished, test } from 'vitest';
import type Leases from '../../examples/leases/leases.js';
import type Greeter from '../../examples/naming/greeter.js';
import { connect } from '../../src/client.js';
import { type default as Naming, isNamingError } from '../../src/naming.js';
import { folder } from '../support/files.js';
import { http, lockstep, serve, statusOf } from '../support/process.js';
import { SOAK } from '../support/scale.js';

const FILES = ['naming/naming.ts', 'naming/greeter.ts', 'leases/leases.ts'].map((name) => `examples/${name}`);
const GROUPS = ['naming', 'greeter', 'leases'];
const STYLES = ['active', 'semi-active', 'warm-passive'];
const HOUR = 3_600_000;

test('names, a registration, leases and their waiters outlast killed members and SIGKILL under each style', async () => {
  const data = folder();
  const args = [...FILES, '--data', data, '--replicas', SOAK ? '3' : '2'];
  let node = await serve(args);
  const { url } = node;
  const admin = async (path: string, options = {}) =>
    expect(await http(`${url}/admin/groups/${path}`, options)).toMatchObject({ status: 200 });
  const client = connect(url, { timeoutMs: 80_000 });
  const naming = client.group<Naming>('naming');
  const greeter = client.group<Greeter>('greeter');
  const leases = client.group<Leases>('leases');
  let isRunning = true;
  onTestFinished(() => {
    isRunning = false;
    return client.close();
  });

  expect(await naming.resolve('services/greeter')).toEqual({ group: 'greeter', methods: ['greet'] });
  expect(await http(`${url}/call/naming/bind`, { body: '["services/greeter", 1]' })).toMatchObject({
    json: {
      outcome: 'failed',
      error: { name: 'NamingError', code: 'already-bound', path: ['services', 'greeter'] },
    },
  });
  expect(isNamingError(await naming.removeContext('services').catch((error) => error), 'not-empty')).toBe(
    true,
  );
  // A registration that ran again would undo this.
  await naming.rebind('services/greeter', 'moved');

  // A call that ran twice would be refused as already bound, or skip a number.
  await naming.createContext('load');
  const bound: string[] = [];
  const load = (async () => {
    while (isRunning && bound.length < 50_000) {
      const name = String(bound.length).padStart(5, '0');
      const [{ number }] = await Promise.all([greeter.greet(name), naming.bind(['load', name], name)]);
      expect([number, await naming.resolve(['load', name])]).toEqual([bound.push(name), name]);
      await new Promise((resolve) => setTimeout(resolve, 25));
    }
  })();
  const progress = async () => {
    const target = bound.length + 1;
    await Promise.race([load, expect.poll(() => bound.length).toBeGreaterThan(target)]);
  };

  let held = await leases.acquire('printer', 'first', HOUR);
  const queue = async (owner: string, ttlMs: number) => {
    const lease = leases.acquire('printer', owner, ttlMs, HOUR);
    await expect.poll(async () => (await leases.inspect('printer')).waiting).toContain(owner);
    return { lease };
  };
  for (const style of SOAK
    ? Array(2)
        .fill([...STYLES, 'cold-passive'])
        .flat()
    : STYLES) {
    const body = JSON.stringify({ style });
    await Promise.all(GROUPS.map((group) => admin(`${group}/properties`, { method: 'PATCH', body })));
    // One waiter is in the checkpoint, and one only in the log.
    const brief = await queue('brief', 20);
    await Promise.all(GROUPS.map((group) => admin(`${group}/checkpoint`)));
    const next = await queue('next', HOUR);

    const primaries = async () => {
      const groups = Object.values(await statusOf(url));
      return groups.map(({ primary, members }) => (style === 'active' ? members[0].id : primary));
    };
    await expect.poll(primaries).not.toContain(null);
    for (const [index, id] of (await primaries()).entries())
      await admin(`${Object.keys(await statusOf(url))[index]}/members/${id}/kill`);
    await progress();
    expect(await leases.inspect('printer')).toEqual({ lease: held, waiting: ['brief', 'next'] });

    expect(await node.stop('SIGKILL')).toBe('SIGKILL');
    expect(node.output).not.toMatch(/differ|damaged|No checkpoint|through the log/);
    node = await serve([...args, '--port', new URL(url).port]);
    await progress();
    expect(Object.values(await statusOf(url)).map((group) => group.style)).toEqual([style, style, style]);
    expect(await leases.inspect('printer')).toEqual({ lease: held, waiting: ['brief', 'next'] });
    expect(await leases.release('printer', held.token)).toBe(true);
    expect(await brief.lease).toMatchObject({ owner: 'brief', token: held.token + 1 });
    held = await next.lease;
    expect(held).toMatchObject({ owner: 'next', token: (await brief.lease).token + 1 });
    expect(held.grantedAt).toBeGreaterThanOrEqual((await brief.lease).expiresAt);
    expect(await naming.resolve('services/greeter')).toEqual('moved');
    expect(await greeter.replacedAnother()).toBe(false);
  }
  isRunning = false;
  await load;

  const listed: string[] = [];
  for (let after: string | null = ''; after !== null;) {
    const { entries, next } = await naming.list('load', { after, limit: 7 });
    listed.push(...entries.map(({ name }) => name));
    after = next;
  }
  expect(listed).toEqual(bound);
  await node.stop('SIGKILL');
  if (SOAK) expect(await lockstep(['replay', data])).toMatchObject({ code: 0 });
});

test.runIf(SOAK).each(['naming', 'leases'])('the scenario of %s passes real chaos', async (name) => {
  const args = ['chaos', `examples/${name}/scenario.ts`, '--seconds', '20', '--output', folder()];
  expect(await lockstep(args)).toMatchObject({ code: 0 });
});
