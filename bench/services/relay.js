import { once } from 'node:events';
import { isMainThread, Worker, workerData } from 'node:worker_threads';

/** Two threads pass a turn to and fro, `rounds` times each. It runs on plain Node too. */
function relay(rounds) {
  const turn = new Int32Array(new SharedArrayBuffer(4));
  const start = (side) => new Worker(new URL(import.meta.url), { workerData: { turn, side, rounds } });
  return Promise.all([0, 1].map((side) => once(start(side), 'exit')));
}

for (let round = 0; !isMainThread && round < workerData.rounds; round++) {
  const { turn, side } = workerData;
  while (Atomics.load(turn, 0) !== side) Atomics.wait(turn, 0, 1 - side);
  Atomics.store(turn, 0, 1 - side);
  Atomics.notify(turn, 0);
}

export default { relay };
