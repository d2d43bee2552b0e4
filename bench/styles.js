// The six styles side by side: sizes of calls, numbers of replicas, nested calls, start-up and memory.
import { median, ROUNDS, spread, whole } from './figures.js';
import { withProcess } from './fresh.js';
import { latency, printTable, rateFor } from './gauges.js';
import { withNode } from './nodes.js';

const STYLES = ['active', 'voting', 'semi-active', 'warm-passive', 'cold-passive', 'stateless'];
const KILOBYTES = [1, 8, 100];
const REPLICAS = [1, 2, 3, 4, 5];
const CALLERS = 64;
const WARM_UP_MS = 700;
const ROUND_MS = 170;
const LONE_ROUND_MS = 50;

/** Each measure's results. They take turns, so that a change in the machine's speed meets them all. */
async function inTurns(measures) {
  const results = measures.map(() => []);
  for (let round = 0; round < ROUNDS; round++)
    for (const [index, measure] of measures.entries()) results[index].push(await measure());
  return results;
}

/** By least squares. */
function slope(xs, ys) {
  const sum = (numbers) => numbers.reduce((a, b) => a + b);
  const offsets = xs.map((x) => x - sum(xs) / xs.length);
  return sum(offsets.map((offset, index) => offset * ys[index])) / sum(offsets.map((offset) => offset ** 2));
}

async function calls(node, share) {
  const [echo, counter] = [node.group('echo'), node.group('counter')];
  const echoes = KILOBYTES.map((size) => 'x'.repeat(1000 * size)).map((text) => async () => {
    if ((await echo.echo(text)).length !== text.length) throw new Error('The echo is not what was sent.');
  });
  const pair = [() => counter.add(1), () => echo.nested(1)];
  const alone = (call) => () => latency(share * LONE_ROUND_MS, call);
  for (const call of [echoes[0], pair[1]]) await rateFor(CALLERS, share * WARM_UP_MS, call);
  const [plain, nested] = await inTurns(pair.map(alone));
  const latencies = await inTurns(echoes.map(alone));
  const rates = await inTurns(echoes.map((call) => () => rateFor(CALLERS, share * ROUND_MS, call)));
  return { plain, nested, latencies, rates };
}

function scale(style, replicas, share) {
  return withProcess('counter-process.js', { style, replicas }, async (ask) => {
    const startedMiB = await ask('residentMiB');
    await ask('rate', CALLERS, share * WARM_UP_MS);
    const [rates] = await inTurns([() => ask('rate', CALLERS, share * ROUND_MS)]);
    return { startedMiB, rates, loadedMiB: await ask('residentMiB') };
  });
}

function startUpMs(style) {
  const start = performance.now();
  return withProcess('counter-process.js', { style }, () => performance.now() - start);
}

/** `share` scales the length of a round, and `names` picks the rows. */
export default async function styles(share = 1, names = STYLES) {
  const results = [];
  for (const style of names) {
    const result = await withNode(['echo', 'counter'], (node) => calls(node, share), { style });
    const scales = [];
    for (const replicas of REPLICAS) scales.push(await scale(style, replicas, share));
    const [starts] = await inTurns([() => startUpMs(style)]);
    results.push({ ...result, style, scales, starts });
  }

  const table = (title, header, cellsOf) =>
    printTable(
      title,
      ['Style', ...header],
      results.map((result) => [`\`${result.style}\``, ...cellsOf(result)]),
    );
  const sizes = KILOBYTES.map((size) => `${size} KB`);
  const rounds = `median of ${ROUNDS} rounds (range)`;
  table(`Echoes a second, from ${CALLERS} callers in process: ${rounds}`, sizes, ({ rates }) =>
    rates.map(spread),
  );
  table(`A lone caller's median wait for an echo, in µs: ${rounds}`, sizes, ({ latencies }) =>
    latencies.map(spread),
  );
  table(
    `Calls a second to a counter, from ${CALLERS} callers in a fresh process: ${rounds}`,
    REPLICAS.map((count) => (count === 1 ? '1 replica' : count)),
    ({ scales }) => scales.map(({ rates }) => spread(rates)),
  );
  table(
    `A lone caller's median wait for a counter, in µs, directly and through a second group: ${rounds}`,
    ['Plain', 'Nested', 'Ratio'],
    ({ plain, nested }) => [spread(plain), spread(nested), (median(nested) / median(plain)).toFixed(1)],
  );
  table(
    `A fresh process. Memory is resident, and a replica's is the slope from ${REPLICAS[0]} to ${REPLICAS.at(-1)} replicas`,
    ['Ms to the first reply', 'MiB then, with 1 replica', 'MiB a replica then', 'MiB a replica under load'],
    ({ starts, scales }) => {
      const each = (name) =>
        slope(
          REPLICAS,
          scales.map((result) => result[name]),
        ).toFixed(1);
      return [spread(starts), whole(scales[0].startedMiB), each('startedMiB'), each('loadedMiB')];
    },
  );
}
