import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, onTestFinished, test } from 'vitest';
import { connect } from '../../dist/client.js';
import { project, ROOT } from '../support/files.js';
import { http, lockstep, serve, statusOf } from '../support/process.js';
import { runs, SOAK } from '../support/scale.js';
import { collect, listen } from '../support/sse.js';

const STYLES = ['active', 'semi-active', 'warm-passive', ...(SOAK ? ['cold-passive'] : [])];
const UPGRADED = SOAK ? STYLES : ['warm-passive'];
const FIRST = `import { publish } from 'lockstep/service';
  ${readFileSync(join(ROOT, 'examples/notes/notes.ts'), 'utf8').replace('return note;', "publish('added', note); $&")}`;
const SECOND = FIRST.replace('export default', "app.get('/last', (c) => c.json(lastId)); $&");

test(
  'a Hono app keeps each note once, and its subscribers hear of each once, through checkpoints, kills and an upgrade',
  async () => {
    const cwd = project({ 'idle.js': 'export default {}', 'first.ts': FIRST, 'second.ts': SECOND });
    const args = ['idle.js', '--replicas', '1'];
    let node = await serve(args, cwd);
    const { url } = node;
    const client = connect(url);
    let isRunning = true;
    onTestFinished(() => {
      isRunning = false;
      return client.close();
    });
    const admin = async (path: string, body = {}) => {
      const { status, text } = await http(`${url}/admin/groups${path}`, { body: JSON.stringify(body) });
      expect(status, text).toBe(200);
    };
    const add = async (style: string, count: number) => {
      for (let attempt = 0; attempt < 1600; attempt++) {
        const headers = { 'idempotency-key': `key ${count}`, 'x-attempt': attempt };
        const request = { headers, body: JSON.stringify({ text: `note ${count}` }) };
        const response = await http(`${url}/app/${style}/notes`, request).catch(() => undefined);
        if (response && response.status !== 503) return response.json;
        await sleep(50);
      }
      throw new Error('the node did not come back');
    };

    // One group for each style, and named after it.
    const groups = [];
    for (const style of STYLES) {
      await admin('', { file: join(cwd, 'first.ts'), name: style, properties: { style, replicas: 2 } });
      const stream = client.stream(style, 'added');
      const plain = listen(`${url}/streams/${style}/added`, { reconnects: true });
      groups.push({ style, acknowledged: [], start: await stream.ready, typed: collect(stream), plain });
      await expect.poll(() => plain.lastId).not.toBe('');
    }
    const callers = groups.map(async ({ style, acknowledged }) => {
      while (isRunning && acknowledged.length < 50_000) {
        acknowledged.push(await add(style, acknowledged.length));
        await sleep(50);
      }
    });
    /** Takes a step in every group, which then has to answer more requests. */
    const inEach = (step: (style: string) => unknown) =>
      Promise.all(
        groups.map(async ({ style, acknowledged }) => {
          await step(style);
          const before = acknowledged.length;
          await expect.poll(() => acknowledged.length).toBeGreaterThan(before + 1);
        }),
      );

    for (let round = 0; round < runs(1); round++) {
      await inEach((style) => admin(`/${style}/checkpoint`));
      await inEach(async (style) => {
        const { primary, members } = (await statusOf(url))[style];
        await admin(`/${style}/members/${primary ?? members[0].id}/kill`);
      });
      const file = join(cwd, 'second.ts');
      await inEach(
        (style) => round === 0 && UPGRADED.includes(style) && admin(`/${style}/upgrade`, { file }),
      );
      await node.stop('SIGKILL');
      expect(node.output).not.toMatch(/differ|damaged|No checkpoint|would be refused/);
      node = await serve([...args, '--port', new URL(url).port], cwd);
      await inEach((style) => node.printed(new RegExp(`${style}: ${style} on .*\\n +${url}/app/${style}/ `)));
    }
    isRunning = false;
    await Promise.all(callers);

    for (const { style, acknowledged, start, typed, plain } of groups) {
      const get = async (path: string) => (await http(`${url}/app/${style}${path}`, { method: 'GET' })).json;
      expect(await add(style, 0)).toEqual(acknowledged[0]);
      expect(await get('/notes')).toEqual(acknowledged);
      expect(await get('/last')).toBe(UPGRADED.includes(style) ? acknowledged.length : undefined);

      // This one was away all the while.
      const late = collect(client.stream(style, 'added', { after: start }));
      const rich = acknowledged.map((note) => ({ ...note, at: new Date(note.at) }));
      await expect.poll(() => typed.events.map(({ data }) => data)).toEqual(rich);
      await expect.poll(() => late.events).toEqual(typed.events);
      await expect.poll(() => plain.events).toMatchObject(JSON.parse(JSON.stringify(typed.events)));
      expect(plain.connections).toBeGreaterThan(1);
    }
    await node.stop('SIGKILL');
    if (SOAK) expect(await lockstep(['replay', '.lockstep'], cwd)).toMatchObject({ code: 0 });
  },
  SOAK ? undefined : 180_000,
);
