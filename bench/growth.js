// At ten times the usual size of each thing that a node holds, time and memory grow no faster than the job needs.
import { median, spread, verdict, whole } from './figures.js';
import { withProcess } from './fresh.js';
import { printTable } from './gauges.js';

/** Ten, with room for a heap's logarithm, for caches that the larger size outgrows, and for the machine's noise. */
const MAX_JOB_RATIO = 15;
const MAX_CALL_RATIO = 1.5;
/** Tables double, so one size may just fit where the other has just grown. */
const MAX_MEMORY_RATIO = 15;
/** Compiled code and buffers alone differ by this much between two nodes. */
const NOISE_MIB = 2;
const JOB_ROUNDS = 3;
const WARM_UP_MS = 400;
/** Many short ones, since a shared machine's speed changes from one second to the next. */
const CALL_ROUNDS = 11;
const ROUND_MS = 60;

/** The longest jobs are done once. */
const ROWS = {
  state: { usual: 10_000, of: 'Objects', job: 'Make, checkpoint' },
  // A log lies on disk, so a longer one needs no more memory.
  log: { usual: 100_000, of: 'Log entries', job: 'Restart', rounds: 1, maxMemoryRatio: 2 },
  sessions: { usual: 1000, of: 'Sessions', job: 'Open, call, close' },
  connections: { usual: 100, of: 'TCP connections', job: 'Open, call, close' },
  keys: { usual: 100_000, of: 'Keys', job: 'Call with each', rounds: 1 },
  queue: { usual: 6000, of: 'Queued calls', job: 'Queue, answer' },
  timeouts: { usual: 10_000, of: '`setTimeout`s', job: 'Start, stop, start, fire', rounds: 1 },
  durable: { usual: 10_000, of: 'Durable timers', job: 'Start, stop, start, fire', rounds: 1 },
};

/** The two processes take turns, so that a change in the machine's speed meets both, and a ratio is of one round. */
async function compare(asks, rounds) {
  const sides = asks.map((ask) => ({ ask, jobs: [], calls: [] }));
  const inTurn = async (work) => {
    for (const side of sides) await work(side);
  };
  const memories = () => Promise.all(asks.map((ask) => ask('memory')));
  const empty = await memories();
  for (let round = 0; round < rounds; round++) {
    await inTurn(async ({ ask, jobs }) => (await ask('prepare'), jobs.push(await ask('grow'))));
    if (round === 0) {
      for (const [index, { live, resident }] of (await memories()).entries()) {
        sides[index].live = live - empty[index].live;
        sides[index].resident = resident - empty[index].resident;
      }
      await inTurn(({ ask }) => ask('ordinaryUs', WARM_UP_MS));
      for (let turn = 0; turn < CALL_ROUNDS; turn++)
        await inTurn(async ({ ask, calls }) => calls.push(await ask('ordinaryUs', ROUND_MS)));
    }
    await inTurn(async ({ ask, jobs }) => (jobs[round] += await ask('shrink')));
  }
  return sides;
}

/** `share` scales the sizes, and `kinds` picks the rows. */
export default async function growth(share = 1, kinds = Object.keys(ROWS)) {
  const [jobs, calls, memory] = [[], [], []];
  for (const kind of kinds) {
    const { usual, of, job, rounds = JOB_ROUNDS, maxMemoryRatio = MAX_MEMORY_RATIO } = ROWS[kind];
    const size = Math.ceil(share * usual);
    const [small, large] = await withProcess('growth-process.js', { kind, size }, (first) =>
      withProcess('growth-process.js', { kind, size: 10 * size }, (second) =>
        compare([first, second], rounds),
      ),
    );
    const judged = (ratio, bound) => [ratio.toFixed(1), verdict(ratio <= bound)];
    const times = (name, bound) => [
      ...[small, large].map((side) => (side[name].length > 1 ? spread(side[name]) : whole(side[name][0]))),
      ...judged(median(large[name].map((time, round) => time / small[name][round])), bound),
    ];
    jobs.push([of, whole(size), job, ...times('jobs', MAX_JOB_RATIO)]);
    calls.push([of, ...times('calls', MAX_CALL_RATIO)]);
    memory.push([
      of,
      ...[small, large].map(({ live, resident }) => `${live.toFixed(1)} (${whole(resident)})`),
      ...judged(large.live / Math.max(small.live, NOISE_MIB), maxMemoryRatio),
    ]);
  }
  const sizes = ['Usual', 'Ten times', 'Ratio'];
  printTable(
    `Milliseconds for the job whose size grows: median of ${JOB_ROUNDS} rounds (range), or one round`,
    ['What grows', 'Usual size', 'Job', ...sizes, `${MAX_JOB_RATIO} at most`],
    jobs,
  );
  printTable(
    `Microseconds for each ordinary call of 64 callers, in their presence: median of ${CALL_ROUNDS} rounds (range)`,
    ['What grows', ...sizes, `${MAX_CALL_RATIO} at most`],
    calls,
  );
  printTable(
    `MiB over the empty node's, clients included: live in all threads (resident). The ratio is of live memory, to ${NOISE_MIB} MiB at least`,
    ['What grows', ...sizes, `${MAX_MEMORY_RATIO} at most; the log, ${ROWS.log.maxMemoryRatio}`],
    memory,
  );
}
