// Calls that arrive at a fixed rate. Callers that wait for their replies would hide a pause, by not calling during it.
import { createHistogram } from 'node:perf_hooks';
import { setTimeout } from 'node:timers/promises';
import { printTable } from './gauges.js';
import { withFolders } from './nodes.js';
import { linearAxis, logAxis, plot, plotPercentiles } from './plots.js';
import { post, startCaller, startLockstep, withServers } from './servers.js';

const LOAD = { perSecond: 10_000, seconds: 20 };
const CHECKPOINT_AT_MS = 5000;
const WINDOW_MS = 100;

/** The microseconds that each call waited. */
function waitsUnder(style, isCheckpointed) {
  return withFolders((folder) => {
    const starts = [
      () => startLockstep('ledger', folder(), { style, checkpointEvery: 1e9 }),
      ({ tcp }) => startCaller(tcp, 'ledger'),
    ];
    return withServers(starts, async ({ url }, caller) => {
      const checkpoint = () => post(`${url}/admin/groups/ledger/checkpoint`);
      await post(`${url}/call/ledger/fill`, [100_000]);
      await checkpoint();
      await caller.run({ ...LOAD, seconds: 8 });
      const taken = isCheckpointed && setTimeout(CHECKPOINT_AT_MS).then(checkpoint);
      return (await Promise.all([caller.run(LOAD), taken]))[0];
    });
  });
}

function longestEachWindow(waits) {
  const size = (LOAD.perSecond * WINDOW_MS) / 1000;
  return Array.from({ length: Math.floor(waits.length / size) }, (_, index) => [
    (index * WINDOW_MS) / 1000,
    Math.max(...waits.slice(index * size, (index + 1) * size)) / 1000,
  ]);
}

export default async function pauses() {
  const runs = Object.entries({
    'active, no checkpoint': await waitsUnder('active', false),
    active: await waitsUnder('active', true),
    'warm-passive': await waitsUnder('warm-passive', true),
  });
  const histograms = runs.map(([name, waits]) => {
    const histogram = createHistogram();
    for (const wait of waits) histogram.record(Math.max(1, wait));
    return [name, histogram];
  });
  const title = '10,000 calls a second, and one checkpoint of 10 MB';
  printTable(
    `${title}: ms from when a call was due until its reply`,
    ['Run', 'Median', 'p99', 'p99.9', 'Longest'],
    histograms.map(([name, histogram]) => [
      name,
      ...[50, 99, 99.9, 100].map((percentile) => (histogram.percentile(percentile) / 1000).toFixed(1)),
    ]),
  );
  plotPercentiles('fixed-rate.svg', title, Object.fromEntries(histograms));
  const lines = runs.map(([name, waits]) => [name, longestEachWindow(waits)]);
  const longest = lines.flatMap(([, points]) => points.map(([, ms]) => ms));
  const up = logAxis(`Longest wait in each ${WINDOW_MS} ms, in ms`, longest);
  plot('pauses.svg', title, linearAxis('Seconds', LOAD.seconds), up, Object.fromEntries(lines));
}
