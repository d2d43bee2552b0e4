import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { connect } from '../../dist/client.js';
import { project, ROOT } from '../support/files.js';
import { http, lockstep, serve, statusOf } from '../support/process.js';
import { runs, SOAK } from '../support/scale.js';
import { collect, listen } from '../support/sse.js';

const STYLES = ['active', 'semi-active', 'warm-passive', ...(SOAK ? ['cold-passive'] : [])];

/** One node, with a group of the example for each style, and named after it. */
async function nodeOf(example: string, change: (source: string) => string) {
  const source = readFileSync(join(ROOT, example), 'utf8');
  const cwd = project({ 'idle.js': 'export default {}', 'first.ts': source, 'second.ts': change(source) });
  const args = ['idle.js', '--replicas', '1'];
  let running = await serve(args, cwd);
  const { url } = running;
  const admin = async (path: string, body = {}) => {
    const { status, text } = await http(`${url}/admin/groups${path}`, { body: JSON.stringify(body) });
    expect(status, text).toBe(200);
  };
  for (const style of STYLES)
    await admin('', { file: join(cwd, 'first.ts'), name: style, properties: { style, replicas: 2 } });
  let isRunning = true;
  const callers: Promise<void>[] = [];
  const done = Object.fromEntries(STYLES.map((style) => [style, 0]));
  onTestFinished(() => void (isRunning = false));
  /** Each group answers more calls after each of these steps. */
  const each = (step: (style: string) => Promise<unknown>) =>
    Promise.all(
      STYLES.map(async (style) => {
        await step(style);
        const target = done[style] + 3;
        await expect.poll(() => done[style]).toBeGreaterThan(target);
      }),
    );
  return {
    url,
    greeting: () => running.printed(/(warm-passive: .*\n.*\n)/),
    keepCalling(call: (style: string, count: number) => Promise<unknown>) {
      const caller = async (style: string) => {
        for (; isRunning && done[style] < 100_000; done[style]++) {
          await call(style, done[style]);
          await new Promise((resolve) => setTimeout(resolve, 25));
        }
      };
      callers.push(...STYLES.map(caller));
    },
    /** A checkpoint, the loss of the primary, an upgrade, and SIGKILL, all under load. */
    async suffer() {
      for (let round = 0; round < runs(1); round++) {
        await each((style) => admin(`/${style}/checkpoint`));
        await each(async (style) => {
          const { primary, members } = (await statusOf(url))[style];
          await admin(`/${style}/members/${primary ?? members[0].id}/kill`);
        });
        if (round === 0) await each((style) => admin(`/${style}/upgrade`, { file: join(cwd, 'second.ts') }));
        await running.stop('SIGKILL');
        expect(running.output).not.toMatch(/differ|damaged|No checkpoint|would be refused/);
        running = await serve([...args, '--port', new URL(url).port], cwd);
        await each(async (style) => expect((await statusOf(url))[style].style).toBe(style));
      }
      isRunning = false;
      await Promise.all(callers);
    },
    async replay() {
      await running.stop('SIGKILL');
      return lockstep(['replay', '.lockstep'], cwd);
    },
  };
}

test('a Hono app keeps each acknowledged note once, through checkpoints, kills and an upgrade', async () => {
  const node = await nodeOf('examples/notes/notes.ts', (source) =>
    source.replace('export default', "app.get('/last', (c) => c.json(lastId));\n$&"),
  );
  const add = async (style: string, count: number) => {
    for (let attempt = 0; attempt < 4000; attempt++) {
      const headers = { 'idempotency-key': `key ${count}`, 'x-attempt': attempt };
      const request = { headers, body: JSON.stringify({ text: `note ${count}` }) };
      const response = await http(`${node.url}/app/${style}/notes`, request).catch(() => undefined);
      if (response && response.status !== 503) return response.json;
      await new Promise((resolve) => setTimeout(resolve, 20));
    }
    throw new Error('the node did not come back');
  };
  const acknowledged = Object.fromEntries(STYLES.map((style) => [style, []]));
  node.keepCalling(async (style, count) => acknowledged[style].push(await add(style, count)));
  await node.suffer();
  expect(await node.greeting()).toContain(`${node.url}/app/warm-passive/`);

  for (const style of STYLES) {
    const get = async (path: string) =>
      (await http(`${node.url}/app/${style}${path}`, { method: 'GET' })).json;
    expect(await add(style, 0)).toEqual(acknowledged[style][0]);
    expect([await get('/notes'), await get('/last')]).toEqual([
      acknowledged[style],
      acknowledged[style].length,
    ]);
  }
  if (SOAK) expect(await node.replay()).toMatchObject({ code: 0 });
});

test('subscribers get each event once and in order, through checkpoints, kills and an upgrade', async () => {
  const node = await nodeOf('examples/auction/auction.ts', (source) => source.replace('60_000', '600_000'));
  const client = connect(node.url, { timeoutMs: 80_000 });
  onTestFinished(() => client.close());
  const subscribers = [];
  for (const style of STYLES) {
    const stream = client.stream(style, 'vase');
    const plain = listen(`${node.url}/streams/${style}/vase`, { reconnects: true });
    subscribers.push({ style, start: await stream.ready, typed: collect(stream), plain });
    await expect.poll(() => plain.lastId).not.toBe('');
  }
  const bids = Object.fromEntries(STYLES.map((style) => [style, []]));
  node.keepCalling(async (style, count) => {
    expect(await client.group(style).bid('vase', 'ann', count + 1)).toBe(true);
    bids[style].push(count + 1);
  });
  await node.suffer();

  for (const { style, start, typed, plain } of subscribers) {
    // This one was away all the while.
    const late = collect(client.stream(style, 'vase', { after: start }));
    for (const { events } of [typed, plain, late])
      await expect.poll(() => events.map(({ data }) => data.cents)).toEqual(bids[style]);
    expect(late.events).toEqual(typed.events);
    expect(plain.events).toMatchObject(JSON.parse(JSON.stringify(typed.events)));
    expect(plain.connections).toBeGreaterThan(1);
  }
  expect(await node.replay()).toMatchObject({ code: 0 });
});
