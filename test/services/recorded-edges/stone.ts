import { parentPort, workerData } from 'node:worker_threads';

const cells = new Int32Array(workerData);
let jobs = 0;

parentPort?.on('message', (rounds: number) => {
  for (let round = 0, seen = cells[0]; round < rounds; round++) cells[0] = ++seen;
  Atomics.notify(cells, 1, 1);
  const woken = Atomics.wait(cells, 1, 0, 5);
  parentPort?.postMessage({ jobs: ++jobs, seen: cells[0], woken, drawn: Math.random() });
});
