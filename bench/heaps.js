import { EventEmitter, once } from 'node:events';
import { Session } from 'node:inspector/promises';
import { MIB } from './gauges.js';

const COLLECT = { method: 'HeapProfiler.collectGarbage' };
const MEASURE = {
  method: 'Runtime.evaluate',
  params: { expression: 'process.memoryUsage()', returnByValue: true },
};

/**
 * What all threads of this process hold after a full collection, in their heaps and buffers. Resident memory moves
 * by tens of MiB as the engine sizes its heaps, which would hide all that a usual size takes.
 */
export async function liveMiB() {
  const [session, answers] = [new Session(), new EventEmitter()];
  const threads = [({ method, params }) => session.post(method, params)];
  session.on('NodeWorker.attachedToWorker', ({ params: { sessionId } }) =>
    threads.push(async (request) => {
      const answer = once(answers, sessionId);
      const message = JSON.stringify({ id: 1, ...request });
      await session.post('NodeWorker.sendMessageToWorker', { sessionId, message });
      return (await answer)[0].result;
    }),
  );
  session.on('NodeWorker.receivedMessageFromWorker', ({ params: { sessionId, message } }) =>
    answers.emit(sessionId, JSON.parse(message)),
  );
  session.connect();
  try {
    await session.post('NodeWorker.enable', { waitForDebuggerOnStart: false });
    let bytes = 0;
    for (const ask of threads) {
      await ask(COLLECT);
      const { heapUsed, arrayBuffers } = (await ask(MEASURE)).result.value;
      bytes += heapUsed + arrayBuffers;
    }
    return bytes / MIB;
  } finally {
    session.disconnect();
  }
}
