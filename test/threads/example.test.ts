import { expect, onTestFinished, test } from 'vitest';
import type Pipeline from '../../examples/threads/pipeline.js';
import scenario from '../../examples/threads/scenario.js';
import { connect } from '../../src/client.js';
import { folder } from '../support/files.js';
import { http, lockstep, serve, statusOf } from '../support/process.js';
import { SOAK } from '../support/scale.js';
import { campaign, missing } from '../testing/campaign.js';

const STYLES = ['active', 'semi-active', 'warm-passive', ...(SOAK ? ['cold-passive', 'voting'] : [])];

// Each replica here is five realms, so a quick run goes through the styles in one seed.
test.each(SOAK ? STYLES : ['each style'])(
  'the producers and consumers pass the simulator under %s',
  async (style) => {
    const faults = STYLES.flatMap((each, index) => [
      { fault: 'switch-style', style: each, after: 1 + 6 * index },
      { fault: index === 1 ? 'crash-node' : 'crash-member', after: 5 + 6 * index },
    ]);
    const options = SOAK
      ? { styles: [style] }
      : { styles: ['active'], faults, operations: 18, clients: 1, replicas: 2 };
    const summary = await campaign(
      `threads, ${style}`,
      { ...scenario, ...options, checkpointEvery: 8 },
      { quick: 1, soak: 40 },
    );
    expect(
      missing(summary, ['checkpoint stored', 'member recovered with its node from a checkpoint']),
    ).toEqual([]);
  },
);

test('the producers and consumers outlast killed members and SIGKILL under each style', async () => {
  const data = folder();
  const args = ['examples/threads/pipeline.ts', '--data', data, '--replicas', SOAK ? '3' : '2'];
  let node = await serve(args);
  const { url } = node;
  const admin = async (path: string, options = {}) =>
    expect(await http(`${url}/admin/groups/pipeline/${path}`, options)).toMatchObject({ status: 200 });
  const client = connect(url, { timeoutMs: 80_000 });
  onTestFinished(() => client.close());
  const items = Array.from({ length: 200 }, (_, index) => index);
  let total = 0;
  // The consumers count in their own variables, so a call that was lost or ran twice would show.
  const run = async () => {
    const result = await client.group<Pipeline>('pipeline').run(items);
    expect(result.taken.flat().toSorted((a, b) => a - b)).toEqual(items);
    expect(result.total).toBe((total += items.length));
    expect(result.racyTotal).toBeLessThan(total);
  };

  for (const style of STYLES) {
    await admin('properties', { method: 'PATCH', body: JSON.stringify({ style }) });
    await run();
    if (SOAK || style === 'semi-active') await admin('checkpoint');
    const { primary, members } = (await statusOf(url)).pipeline;
    await Promise.all([run(), admin(`members/${primary ?? members[0].id}/kill`)]);
    if (!SOAK && style !== STYLES.at(-1)) continue;
    const interrupted = run();
    await node.stop('SIGKILL');
    expect(node.output).not.toMatch(/differ|damaged|No checkpoint|Uncaught/);
    node = await serve([...args, '--port', new URL(url).port]);
    await interrupted;
  }
  await run();
  expect(await node.stop('SIGTERM')).toBe(0);
  if (SOAK) expect(await lockstep(['replay', data])).toMatchObject({ code: 0 });
});
