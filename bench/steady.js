// A node that is left alone costs nothing, and one that is kept busy doesn't grow.
import { setTimeout } from 'node:timers/promises';
import { verdict, whole } from './figures.js';
import { withProcess } from './fresh.js';
import { printTable } from './gauges.js';
import { linearAxis, plot } from './plots.js';

/** The engine shrinks its heaps some seconds after the last work, once. */
const SETTLE_MS = 15_000;
/** Of one core. `top` shows anything less as 0.0 or 0.1. */
const MAX_IDLE_SHARE = 0.001;

const FULL_MINUTES = 10;
const SAMPLES = 200;
/** Half have keys, which fills the key table in 250 s. */
const CALLS_EACH_SECOND = 16_000;
const MAX_GROWTH = 1.1;
/** The defaults, which a shorter soak scales down so that it too reaches its limits. */
const LIMITS = { maxKeys: 2_000_000, keepAtLeastMs: 30_000, maxReplyBytes: 32 * 2 ** 20 };
const CHECKPOINT_EVERY = 100_000;

export async function idle(seconds = 20) {
  const watch = async (node, plain) => {
    const read = async () => ({ ms: await node('processorMs'), plainMs: await plain('processorMs') });
    await node('rate', 64, 1000);
    await setTimeout(SETTLE_MS);
    const before = { log: await node('log'), ...(await read()) };
    await setTimeout(1000 * seconds);
    return [before, { ...(await read()), log: await node('log') }];
  };
  const [before, after] = await withProcess('counter-process.js', {}, (node) =>
    withProcess('counter-process.js', { isPlain: true }, (plain) => watch(node, plain)),
  );
  const [ms, plainMs] = [after.ms - before.ms, after.plainMs - before.plainMs];
  const [entries, bytes] = [after.log.position - before.log.position, after.log.bytes - before.log.bytes];
  printTable(
    `Over ${seconds} s with no calls, from ${SETTLE_MS / 1000} s after the last of ${whole(before.log.position)}`,
    ['Process', 'Processor ms, all threads', 'New log entries', 'New bytes on disk'],
    [
      ['Lockstep', ms.toFixed(1), entries, bytes],
      ['Plain Node', plainMs.toFixed(1), '', ''],
    ],
  );
  const isMet = ms - plainMs <= MAX_IDLE_SHARE * 1000 * seconds;
  console.log(`\n  target, ${100 * MAX_IDLE_SHARE}% of a core over plain Node at most: ${verdict(isMet)}`);
  console.log(`  target, a log that doesn't grow: ${verdict(entries === 0 && bytes === 0)}`);
}

/** Means, because both figures rise and fall with each checkpoint. */
function judge(samples, maxKeys) {
  const full = samples.filter(({ calls }) => calls / 2 >= maxKeys);
  const third = Math.floor(full.length / 3);
  if (third < 10) {
    console.log(`\nThe soak was too slow to fill the key table in time. Target, level: ${verdict(false)}`);
    return;
  }
  const [earlier, late, last] = [full.slice(0, third), full.slice(-third), samples.at(-1)];
  const row = (title, name) => {
    const figures = [earlier, late].map((part) => part.map((sample) => sample[name]));
    const means = figures.map((part) => part.reduce((a, b) => a + b) / part.length);
    const cells = figures.map(
      (part, index) => `${whole(means[index])} (${whole(Math.min(...part))} to ${whole(Math.max(...part))})`,
    );
    const ratio = means[1] / means[0];
    return [title, ...cells, ratio.toFixed(2), verdict(ratio <= MAX_GROWTH)];
  };
  const span = (part) => `${whole(part[0].seconds)} to ${whole(part.at(-1).seconds)} s`;
  printTable(
    `A soak of ${whole(last.calls)} calls in ${whole(last.seconds)} s, half with keys, once ${whole(maxKeys)} keys have filled their table: mean (range)`,
    ['MiB', span(earlier), span(late), 'Ratio', `${MAX_GROWTH.toFixed(2)} at most`],
    [row('Resident memory', 'residentMiB'), row('Data folder', 'diskMiB')],
  );
}

export async function soak(minutes = FULL_MINUTES) {
  const share = Math.min(1, minutes / FULL_MINUTES);
  const scaled = (number) => Math.ceil(share * number);
  const retention = Object.fromEntries(Object.entries(LIMITS).map(([name, limit]) => [name, scaled(limit)]));
  const properties = share < 1 ? { retention, checkpointEvery: scaled(CHECKPOINT_EVERY) } : {};
  const samples = [];
  await withProcess('soak-process.js', { callsEachSecond: CALLS_EACH_SECOND, properties }, async (ask) => {
    const start = performance.now();
    for (let count = 1; count <= SAMPLES; count++) {
      await setTimeout(Math.max(0, start + (60_000 * minutes * count) / SAMPLES - performance.now()));
      samples.push(await ask('sample'));
    }
  });
  judge(samples, retention.maxKeys);
  const lineOf = (name) => samples.map((sample) => [sample.seconds, sample[name]]);
  const most = Math.max(...samples.flatMap(({ residentMiB, diskMiB }) => [residentMiB, diskMiB]));
  const axes = [linearAxis('Seconds', 60 * minutes), linearAxis('MiB', most)];
  plot('soak.svg', '16,000 calls a second, half with keys', ...axes, {
    'Resident memory': lineOf('residentMiB'),
    'Data folder': lineOf('diskMiB'),
  });
}
