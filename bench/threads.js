import { median, ROUNDS, spread } from './figures.js';
import { withNode } from './nodes.js';
import plain from './services/relay.js';

const TURNS = 20_000;

async function timeOf(work) {
  const start = performance.now();
  await work();
  return performance.now() - start;
}

/** One replica, so that the threads have the cores to themselves, as they do on plain Node. */
export default function threads() {
  const measure = async (node) => {
    const sides = { 'plain Node': plain, Lockstep: node.group('relay') };
    const first = await timeOf(() => sides.Lockstep.relay(0));
    const figures = Object.keys(sides).map(() => ({ starts: [], turns: [] }));
    for (let round = 0; round < ROUNDS; round++) {
      for (const [index, side] of Object.values(sides).entries()) {
        const start = await timeOf(() => side.relay(0));
        figures[index].starts.push(start / 2);
        figures[index].turns.push((1000 * ((await timeOf(() => side.relay(TURNS / 2))) - start)) / TURNS);
      }
    }
    console.log('\nWorker threads, with one replica');
    for (const [index, name] of Object.keys(sides).entries()) {
      const { starts, turns } = figures[index];
      console.log(`  ${name}: ${spread(starts)} ms a worker, ${spread(turns)} µs a notify and wait`);
    }
    console.log(`  Lockstep, with no thread to reuse: ${Math.round(first / 2)} ms a worker`);
    console.log(
      `  a hand-over over plain Node's: ${(median(figures[1].turns) / median(figures[0].turns)).toFixed(1)}`,
    );
  };
  return withNode(['relay'], measure, { replicas: 1 });
}
