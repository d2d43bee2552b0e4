// The speed targets. Each sets Lockstep, with three replicas, beside something else in alternating rounds.
import { execFile } from 'node:child_process';
import { join } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import { alternating, median, merged, rate, spread } from './figures.js';
import { printTable } from './gauges.js';
import { withFolders, withNode } from './nodes.js';
import { barePath } from './peers/bare.js';
import { plotPercentiles } from './plots.js';
import { post, startCaller, startLockstep, startPlain, startWorkerd, withServers } from './servers.js';
import Work from './services/work.js';
import { wrk } from './wrk.js';

const COMMAND = fileURLToPath(new URL('../dist/cli/main.js', import.meta.url));
const NEVER = 1e9;

const rates = (runs) => runs.map((run) => run.rate);
const percentiles = (runs, percentile) => runs.map(({ latencies }) => latencies.percentile(percentile));

/** The ratio is the median of the rounds' ratios. It has to be at least `must`, or at most if the aim is lower. */
function row(work, ours, theirs, [must, aim] = []) {
  const ratio = median(ours.map((figure, round) => figure / theirs[round]));
  const reaches = (bound) => (aim > must ? ratio >= bound : ratio <= bound);
  const outcome = reaches(aim) ? 'aim met' : reaches(must) ? 'met, aim missed' : 'MISSED';
  return [
    work,
    spread(ours),
    spread(theirs),
    ratio.toFixed(2),
    ...(must ? [must, aim, outcome] : ['', '', '']),
  ];
}

/** A counter that is behind its replies would have skipped work that the others did. */
async function checkCount(url, runs) {
  const [count, answered] = [await post(url, [0]), runs.reduce((sum, { calls }) => sum + calls, 0)];
  if (count < answered) throw new Error(`${url} counted ${count} of ${answered} calls.`);
}

function overNetwork(folder) {
  const starts = [
    () => startLockstep('counter', folder()),
    () => startPlain('counter'),
    () => startWorkerd(folder()),
    ({ tcp }) => startCaller(tcp, 'counter'),
    ({ url }) => startCaller(url, 'counter'),
  ];
  return withServers(starts, async (lockstep, plain, workerd, caller, fetcher) => {
    const urls = Object.entries({ Lockstep: lockstep, 'node:http': plain, workerd }).map(
      ([name, { url }]) => [name, `${url}/call/counter/add`],
    );
    const loads = (load) => Object.fromEntries(urls.map(([name, url]) => [name, () => wrk(url, load)]));
    const lone = await alternating(loads({ callers: 1, seconds: 3 }));
    const busy = await alternating({
      ...loads({ callers: 64, seconds: 5 }),
      deep: () => caller.run({ callers: 1024, calls: 300_000 }),
      shallow: () => caller.run({ callers: 64, calls: 100_000 }),
      fetched: () => fetcher.run({ callers: 64, calls: 3000 }),
    });
    for (const [name, url] of urls) await checkCount(url, [...lone[name], ...busy[name]]);
    const latenciesIn = (runs) =>
      Object.fromEntries(urls.map(([name]) => [name, merged(runs[name].map(({ latencies }) => latencies))]));
    plotPercentiles('one-caller.svg', 'Latency over HTTP, one caller', latenciesIn(lone));
    plotPercentiles('many-callers.svg', 'Latency over HTTP, 64 callers', latenciesIn(busy));
    const ours = rates(busy.Lockstep);
    return [
      row('HTTP, 64 callers, a second, against workerd', ours, rates(busy.workerd), [4, 7]),
      row('The same against `node:http`', ours, rates(busy['node:http']), [0.5, 0.85]),
      row(
        'HTTP, one caller, median µs, against workerd',
        percentiles(lone.Lockstep, 50),
        percentiles(lone.workerd, 50),
        [1, 0.6],
      ),
      row('TCP, 1,024 calls in flight, a second, against our HTTP', busy.deep, ours, [2, 4]),
      row('The same with 64 in flight', busy.shallow, ours),
      row('The typed client over HTTP, 64 callers, against wrk', busy.fetched, ours),
    ];
  });
}

function inProcess(folder) {
  return withNode(['counter'], async (node) => {
    const [bare, tuned] = [false, true].map((postsText) => barePath(join(folder(), 'log'), postsText));
    const load = (counter) => () => rate(1024, 500_000, () => counter.add(1));
    const runs = await alternating({
      ours: load(node.group('counter')),
      bare: load(bare),
      tuned: load(tuned),
    });
    await Promise.all([bare.close(), tuned.close()]);
    return [
      row('In process, 1,024 callers, a second, against the bare path', runs.ours, runs.bare, [0.35, 0.7]),
      row('The same against a bare path that posts one string', runs.ours, runs.tuned, [0.35, 0.7]),
    ];
  });
}

async function computing(folder) {
  const [work, trial, times] = [new Work(), 1e6, []];
  while (times.length < 200) {
    const start = performance.now();
    await work.churn(trial);
    times.push(performance.now() - start);
  }
  const body = `[${Math.round((5 * trial) / median(times))}]`;
  const starts = [() => startLockstep('work', folder(), { style: 'warm-passive' }), () => startPlain('work')];
  return withServers(starts, async (...servers) => {
    const [ours, plain] = servers.map(
      ({ url }) =>
        (seconds = 1, steps = body) =>
          wrk(`${url}/call/work/churn`, { callers: 1, seconds, body: steps }),
    );
    // At 200 calls a second the engine would take minutes to optimise the way of a call.
    for (const load of [ours, plain]) await load(5, '[1000]');
    const runs = await alternating({ ours, plain }, 25);
    const [mine, theirs] = [percentiles(runs.ours, 50), percentiles(runs.plain, 50)];
    return [
      row('A handler of 5 ms, `warm-passive`, median µs, against `node:http`', mine, theirs, [1.1, 1.05]),
    ];
  });
}

async function replaying(folder) {
  const [data, entries] = [folder(), 2_000_000];
  const load = (node, calls) => rate(64, calls, node.group('counter').add.bind(undefined, 1));
  await withNode(['counter'], (node) => load(node, entries), { data, checkpointEvery: NEVER });
  const replay = async () => {
    const start = performance.now();
    await promisify(execFile)(process.execPath, [COMMAND, 'replay', data]);
    return (1000 * entries) / (performance.now() - start);
  };
  const runs = await withNode(['counter'], (node) =>
    alternating({ replay, live: () => load(node, 200_000) }),
  );
  return [
    row('`lockstep replay`, entries a second, against 64 callers in process', runs.replay, runs.live, [2, 5]),
  ];
}

function checkpointing(folder) {
  return withServers(
    [() => startLockstep('ledger', folder(), { checkpointEvery: NEVER })],
    async ({ url }) => {
      await post(`${url}/call/ledger/fill`, [100_000]);
      const checkpoint = () => post(`${url}/admin/groups/ledger/checkpoint`);
      const load = () => wrk(`${url}/call/ledger/add`, { callers: 64, seconds: 10 });
      await checkpoint();
      const runs = await alternating({
        without: load,
        with: async () => (await Promise.all([load(), setTimeout(1000).then(checkpoint)]))[0],
      });
      const [taking, resting] = [percentiles(runs.with, 99), percentiles(runs.without, 99)];
      return [row('p99 µs with a checkpoint of a 10 MB state, against none', taking, resting, [3, 1.5])];
    },
  );
}

const PARTS = { overNetwork, inProcess, computing, replaying, checkpointing };

export default async function targets(names = Object.keys(PARTS)) {
  const rows = [];
  for (const name of names) rows.push(...(await withFolders(PARTS[name])));
  printTable(
    'Targets: median of the rounds (range)',
    ['Work', 'Lockstep', 'Other', 'Ratio', 'Must', 'Aim', ''],
    rows,
  );
}
