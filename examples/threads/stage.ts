// A producer or a consumer. Between jobs it waits for a message, which is when a checkpoint can hold it.
import { parentPort, workerData } from 'node:worker_threads';
import { Ring } from './ring.js';

export type Job = { produce: number[] } | { consume: number };

const ring = new Ring(workerData.queue);
const racy = new Int32Array(workerData.racy);
let handled = 0;

parentPort!.on('message', (job: Job) => {
  const items: number[] = [];
  if ('produce' in job) for (const item of job.produce) ring.put(item);
  else {
    while (items.length < job.consume) {
      // A race, on purpose: another consumer may count between this read and the write.
      const count = racy[0];
      items.push(ring.take());
      racy[0] = count + 1;
    }
  }
  handled += items.length;
  parentPort!.postMessage({ items, handled });
});
