import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import fc from 'fast-check';
import { expect, test, vi } from 'vitest';
import { Durations, quantileMs } from '../../src/base/durations.js';
import type { Clock } from '../../src/base/environment.js';
import { failure, type Reply } from '../../src/base/reply.js';
import type { GroupProperties, NodeStatus } from '../../src/base/status.js';
import { createMemoryStorage } from '../../src/logging/memory-storage.js';
import { Metrics } from '../../src/node/metrics.js';
import { ROOT } from '../support/files.js';
import { inlineNode } from '../support/inline.js';
import { programAt } from '../support/world.js';

const EPOCH = 1_900_000_000_000;

function samplesOf(text: string): Record<string, number> {
  return Object.fromEntries(
    [...text.matchAll(/^(\w.*) (\S+)$/gm)].map(([, name, value]) => [name, Number(value)]),
  );
}

/** Its clock has no timers, so counting can't keep a node awake. */
function metricsOf(status: object = { groups: { bank: { members: [], position: 0 } } }) {
  const world = { now: 0, status };
  const clock = { elapsed: () => world.now, now: () => EPOCH + world.now } as Clock;
  const metrics = new Metrics(
    clock,
    { status: () => world.status as NodeStatus, properties: () => ({ inForce: {} }) as GroupProperties },
    () => undefined,
  );
  const call = (durationMs: number, reply: Reply = '=1', group = 'bank') => {
    const answer = metrics.counting(group, () => undefined);
    world.now += durationMs;
    answer(reply);
  };
  return Object.assign(world, { metrics, call });
}

test('a quantile is within a third of the exact one', () => {
  const durations = fc.array(fc.double({ min: 0.11, max: 80_000, noNaN: true }), { minLength: 1 });
  fc.assert(
    fc.property(durations, fc.constantFrom(0.5, 0.99), (all, share) => {
      const histogram = new Durations();
      for (const each of all) histogram.add(each);
      const exact = all.toSorted((a, b) => a - b)[Math.ceil(share * all.length) - 1];
      expect(Math.abs(quantileMs(histogram.counts, share)! / exact - 1)).toBeLessThan(0.34);
    }),
  );
});

test('the histogram counts each call in every bucket from its own upwards', async () => {
  const { metrics, call } = metricsOf();
  for (const durationMs of [0, 1, 1.5, 250, 3, 200_000]) call(durationMs);
  const samples = samplesOf(await metrics.text());
  const upTo = (le: string) => samples[`lockstep_call_duration_seconds_bucket{group="bank",le="${le}"}`];
  expect(['0.0001', '0.001', '0.0025', '0.1', '0.25', '50', '+Inf'].map(upTo)).toEqual([1, 2, 3, 4, 5, 5, 6]);
  expect(Object.keys(samples).filter((name) => name.includes('_bucket'))).toHaveLength(19);
  expect(samples).toMatchObject({
    'lockstep_call_duration_seconds_count{group="bank"}': 6,
    'lockstep_call_duration_seconds_sum{group="bank"}': 200.2555,
  });
});

test('the history has each whole second of the last five minutes, with the quiet ones', () => {
  const world = metricsOf();
  const { metrics, call } = world;
  for (let count = 0; count < 98; count++) call(2);
  for (const code of ['service-error', 'overloaded'] as const) call(100, failure(code, ''));
  expect(metrics.overview('bank')).toMatchObject({ history: [], rates: { bank: 0 } });
  world.now = 1500;
  expect(metrics.overview(undefined)).toMatchObject({ history: [], rates: { bank: 100 } });
  call(1000);
  world.now = 4200;
  const quiet = { calls: 0, errors: 0, medianMs: null, p99Ms: null };
  expect(metrics.overview('bank').history).toEqual([
    { at: EPOCH + 1000, calls: 100, errors: 2, medianMs: expect.closeTo(1.75, 1), p99Ms: 90 },
    { at: EPOCH + 2000, ...quiet },
    expect.objectContaining({ at: EPOCH + 3000, calls: 1, errors: 0 }),
    { at: EPOCH + 4000, ...quiet },
  ]);
  world.now = 302_000;
  const { history, rates } = metrics.overview('bank');
  expect([history.length, history.flatMap(({ calls }) => calls || []), rates.bank]).toEqual([300, [1], 0]);
});

test('the counts of deleted groups are dropped in time, and those of others kept', async () => {
  const world = metricsOf();
  for (const group of ['bank', ...Array.from({ length: 100 }, (_, index) => `gone${index}`)])
    world.call(1, '=1', group);
  world.status = { groups: { bank: { members: [], position: 0 }, gone0: { members: [], position: 0 } } };
  expect(samplesOf(await world.metrics.text())).toMatchObject({
    'lockstep_calls_total{group="bank",outcome="ok"}': 1,
    'lockstep_calls_total{group="gone0",outcome="ok"}': 0,
  });
});

test('a node counts its calls, faults, appends and checkpoints, and the manual has just the metrics that there are', async () => {
  const storage = createMemoryStorage();
  const opening = vi.spyOn(storage, 'open');
  const { domain, group } = await inlineNode({ bank: await programAt('examples/bank.ts') }, { storage });
  const bank = group<{ deposit(account: string, cents: number): void }>('bank');
  await Promise.allSettled([5, 5, -5].map((cents) => bank.deposit('ann', cents)));
  expect(await domain.metrics()).not.toMatch(/^lockstep_checkpoint_size_bytes/m);
  const position = await domain.checkpoint('bank');
  const { checkpoints, log } = await opening.mock.results[0].value;
  let [records, bytes] = [0, 0];
  for await (const { payload } of log.read(1)) [records, bytes] = [records + 1, bytes + payload.length];
  const positive = expect.toSatisfy((value) => value > 0);
  expect(samplesOf(await domain.metrics())).toMatchObject({
    'lockstep_calls_total{group="bank",outcome="ok"}': 2,
    'lockstep_calls_total{group="bank",outcome="failed"}': 1,
    'lockstep_call_duration_seconds_count{group="bank"}': 3,
    'lockstep_log_append_duration_seconds_count{group="bank"}': records,
    'lockstep_log_appended_bytes_total{group="bank"}': bytes,
    'lockstep_checkpoints_total{group="bank",outcome="ok"}': 1,
    'lockstep_checkpoint_size_bytes{group="bank"}': (await checkpoints.read(position)).length,
    'lockstep_checkpoint_duration_seconds{group="bank"}': positive,
    'lockstep_unanswered_calls{group="bank"}': 0,
    process_cpu_seconds_total: positive,
  });

  for (const member of ['r1', 'r2']) domain.kill('bank', member);
  await expect
    .poll(async () => samplesOf(await domain.metrics()))
    .toMatchObject({
      'lockstep_faults_total{group="bank",cause="killed"}': 2,
      'lockstep_faults_total{group="bank",cause="hung"}': 0,
    });

  const inCluster = metricsOf({ groups: {}, cluster: { nodes: [], clockErrorMs: -2000 } }).metrics;
  const text = (await domain.metrics()) + (await inCluster.text());
  expect(text).toContain('\nlockstep_clock_error_seconds -2\n');
  const namesIn = (source: string, pattern: RegExp) =>
    [...new Set([...source.matchAll(pattern)].map(([, name]) => name))].sort();
  const manual = readFileSync(join(ROOT, 'docs/monitoring.md'), 'utf8');
  // Only Linux has the last.
  expect(namesIn(manual, /\b((?:lockstep|process|nodejs)_\w+?)(?:_bucket)?\b/g)).toEqual(
    namesIn(`${text}# TYPE process_open_fds`, /^# TYPE (\w+)/gm),
  );
});
