import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test, vi } from 'vitest';
import { connect, type Interceptor } from '../../dist/client.js';
import { loadPlugins } from '../../src/cli/plugins.js';
import type Ledger from '../services/ledger.js';
import { folder } from '../support/files.js';
import { launch, LEDGER, serve, statusOf } from '../support/process.js';
import { runs, SOAK } from '../support/scale.js';

const STYLES = ['active', 'semi-active', 'warm-passive', ...(SOAK ? ['cold-passive'] : [])];

test.each(STYLES)(
  '%s: killed under pipelined load, a node loses no call and runs none twice',
  async (style) => {
    const home = folder();
    const socket = join(home, 'node.sock');
    const args = [
      LEDGER,
      '--data',
      home,
      '--style',
      style,
      '--replicas',
      SOAK ? '3' : '2',
      '--checkpoint-every',
      '150',
    ];
    const start = async (tcp: string) => {
      const node = await serve([...args, '--listen', tcp, '--listen', `unix://${socket}`]);
      return Object.assign(node, { tcp: await node.printed(/(tcp:\S+)\n/) });
    };
    let node = await start('tcp://127.0.0.1:0');

    let interrupted = 0;
    const watch: Interceptor = async (_, next) =>
      (await next()).error?.code === 'interrupted' && interrupted++;
    const clients = [node.tcp, `unix://${socket}`, [`unix://${socket}`, node.tcp]].map((addresses) =>
      connect(addresses, { timeoutMs: 80_000, interceptors: [watch] }),
    );
    let isRunning = true;
    onTestFinished(async () => {
      isRunning = false;
      await Promise.all(clients.map((client) => client.close()));
    });
    const acknowledged = [];
    const callers = Array.from({ length: 48 }, async (_, caller) => {
      const ledger = clients[caller % 3].group<Ledger>('ledger');
      for (let n = 0; isRunning && n < 100_000; n++)
        acknowledged.push(await ledger.add(`${caller} ${n}`, caller % 16 ? 0 : 1));
    });

    for (let round = 0; round < runs(1); round++) {
      const { checkpoint } = (await statusOf(node.url)).ledger;
      await expect.poll(async () => (await statusOf(node.url)).ledger.checkpoint).not.toBe(checkpoint);
      const target = acknowledged.length + 20 + ((round * 37) % 200);
      await expect.poll(() => acknowledged.length, { interval: 1 }).toBeGreaterThan(target);
      await node.stop('SIGKILL');
      expect(existsSync(socket)).toBe(true);
      node = await start(node.tcp);
    }
    isRunning = false;
    await Promise.all(callers);
    const entries = await clients[2].group<Ledger>('ledger').entries();
    expect(entries).toEqual(acknowledged.sort((a, b) => a.index - b.index));
    expect(interrupted).toBeGreaterThan(0);
  },
);

test('the example adds a protocol and interceptors from the command line; a stopped node is found dead over each protocol', async () => {
  vi.stubEnv('TOKEN', 'sesame');
  onTestFinished(() => void vi.unstubAllEnvs());
  const node = await serve([
    ...['examples/bank.ts', '--data', folder(), '--replicas', '1', '--plugin', 'examples/protocol/plugin.js'],
    ...['--listen', 'lines://127.0.0.1:0', '--listen', 'tcp://localhost:0'],
  ]);
  const example = launch(['examples/protocol/client.js', await node.printed(/(lines:\S+)\n/)]);
  expect([await example.exited, example.output]).toEqual([0, expect.stringContaining("balance: '500'")]);
  await node.printed(/(lines \["bank","deposit"\] ok)/);

  const problems: string[] = [];
  const watch: Interceptor = async (_, next) => problems.push((await next()).error?.message ?? '');
  const clients = [node.url, await node.printed(/(tcp:\S+)\n/)].map((address) =>
    connect(address, { heartbeatMs: 50, interceptors: [watch] }),
  );
  onTestFinished(async () => void (await Promise.all(clients.map((client) => client.close()))));
  await expect(clients[1].group('bank').balance('ann')).rejects.toMatchObject({ code: 'forbidden' });
  const banks = clients.map((client) => client.group('bank', { metadata: { token: 'sesame' } }));
  await Promise.all(banks.map((bank) => bank.balance('ann')));
  node.child.kill('SIGSTOP');
  problems.length = 0;
  const deposits = banks.map((bank) => bank.deposit('ann', 1));
  for (const scheme of ['http', 'tcp'])
    await expect
      .poll(() => problems)
      .toContainEqual(expect.stringMatching(`${scheme}:\\S+ broke: it answered none of 4 heartbeats`));
  node.child.kill('SIGCONT');
  await Promise.all(deposits);
  expect(await banks[0].balance('ann')).toBe('502');
});

test.each([
  ['export const interceptor = () => {};', 'exports neither `protocols` nor `interceptors`'],
  ['export default { interceptors: () => {} };', 'interceptors must be a list'],
  ["throw new Error('No TOKEN.');", "can't be loaded: No TOKEN."],
])('the plugin %s is refused by its name', async (source, cause) => {
  const file = join(folder({ 'plugin.mjs': source }), 'plugin.mjs');
  const { code, message } = await loadPlugins([file]).catch((error) => error);
  expect([code, message.includes(file), message]).toEqual([
    'bad-option',
    true,
    expect.stringContaining(cause),
  ]);
});
