// Two producers and two consumers on shared memory. Who gets which item, and which counts the race loses, is the same
// at every replica.
//   npx lockstep run examples/threads/pipeline.ts
//   curl localhost:7400/call/pipeline/run --json '[[1, 2, 3, 4, 5, 6, 7, 8]]'
import { once } from 'node:events';
import { Worker } from 'node:worker_threads';
import { Ring } from './ring.js';
import type { Job } from './stage.js';

export default class Pipeline {
  readonly #shared = { queue: Ring.allocate(3), racy: new SharedArrayBuffer(4) };
  readonly #stages = Array.from(
    { length: 4 },
    () => new Worker(new URL('./stage.js', import.meta.url), { workerData: this.#shared }),
  );

  async run(items: number[]) {
    if (!items.every((item) => item === (item | 0))) throw new RangeError('Items are 32-bit integers.');
    const half = items.length >> 1;
    const [, , ...consumers] = await Promise.all(
      [
        { produce: items.slice(0, half) },
        { produce: items.slice(half) },
        { consume: half },
        { consume: items.length - half },
      ].map((job, index) => this.#ask(this.#stages[index], job)),
    );
    return {
      taken: consumers.map(({ items }) => items),
      total: consumers[0].handled + consumers[1].handled,
      racyTotal: new Int32Array(this.#shared.racy)[0],
    };
  }

  async #ask(stage: Worker, job: Job): Promise<{ items: number[]; handled: number }> {
    stage.postMessage(job);
    const [reply] = await once(stage, 'message');
    return reply;
  }
}
