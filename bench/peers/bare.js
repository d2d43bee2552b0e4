// The least that three durable copies of a counter can do: sync each batch, post it to three workers, and give out the
// first answer. It has no duplicate filter, digests, checkpoints, scheduler or realm.
import { closeSync, fdatasync, openSync, writeSync } from 'node:fs';
import { isMainThread, parentPort, Worker } from 'node:worker_threads';
import Counter from '../services/counter.js';

if (!isMainThread) {
  const counter = new Counter();
  parentPort.on('message', async ({ number, batch }) => {
    const results = [];
    for (const { method, args } of typeof batch === 'string' ? JSON.parse(batch) : batch)
      results.push(await counter[method](...args));
    parentPort.postMessage({ number, results });
  });
}

/** With `postsText`, the workers get the text that was written, which crosses threads far more cheaply than the calls. */
export function barePath(logFile, postsText) {
  const file = openSync(logFile, 'w');
  const workers = [0, 1, 2].map(() => new Worker(new URL(import.meta.url)));
  const unanswered = new Map();
  let [calls, resolvers, batches, isBusy] = [[], [], 0, false];

  function flush() {
    const [number, text] = [batches++, JSON.stringify(calls)];
    const batch = postsText ? text : calls;
    unanswered.set(number, resolvers);
    [calls, resolvers] = [[], []];
    writeSync(file, text);
    fdatasync(file, (error) => {
      if (error) throw error;
      for (const worker of workers) worker.postMessage({ number, batch });
      isBusy = calls.length > 0;
      if (isBusy) setImmediate(flush);
    });
  }
  for (const worker of workers) {
    worker.on('message', ({ number, results }) => {
      unanswered.get(number)?.forEach((resolve, index) => resolve(results[index]));
      unanswered.delete(number);
    });
  }
  return {
    add: (amount) =>
      new Promise((resolve) => {
        calls.push({ method: 'add', args: [amount] });
        resolvers.push(resolve);
        if (!isBusy) setImmediate(flush);
        isBusy = true;
      }),
    async close() {
      await Promise.all(workers.map((worker) => worker.terminate()));
      closeSync(file);
    },
  };
}
