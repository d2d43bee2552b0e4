// Runs the program in the file that PROGRAM names, and prints what its `run` method returns.
// With IN_WORKER, it does so on a worker thread.
import { readFileSync } from 'node:fs';
import { isMainThread, Worker } from 'node:worker_threads';
import { type Reply, resultOf } from '../../../src/base/reply.js';
import { type Host, Realm } from '../../../src/realm/outside/realm.js';

function run() {
  const replies: Reply[] = [];
  const host: Partial<Host> = { now: () => 0, origin: () => 0, finish: (_, reply) => replies.push(reply) };
  const realm = new Realm(
    JSON.parse(readFileSync(process.env.PROGRAM!, 'utf8')),
    host as Host,
    console.error,
  );
  realm.boot(1);
  realm.seal();
  realm.invoke(2, 'run', '[]');
  process.stdout.write(replies.map(resultOf)[1] as string);
}

if (isMainThread && process.env.IN_WORKER) new Worker(new URL(import.meta.url));
else run();
