import { onTestFinished } from 'vitest';
import { programOf } from '../support/realm.js';
import { World } from '../support/world.js';

export const IMPORTS = `import { once } from 'node:events';
import { isMainThread, MessageChannel, parentPort, receiveMessageOnPort, threadId, Worker, workerData } from 'node:worker_threads';
const sleep = (ms) => new Promise((resolve) => setTimeout(resolve, ms));`.replaceAll('\n', ' ');

/** Each source has `node:worker_threads`, `once` and `sleep`. The service also has `start(options)`, for worker.ts. */
export const threaded = (service: string, worker = '') =>
  programOf(
    `${IMPORTS} const start = (options) => new Worker(new URL('./worker.js', import.meta.url), options); ${service}`,
    { 'worker.ts': IMPORTS + worker },
  );

/** Its one group is `s`. */
export function worldOn(program) {
  const world = new World({ s: program });
  onTestFinished(() => world.groups.get('s')!.machine.execution.realm.close());
  return world;
}
