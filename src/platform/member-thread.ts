// The entry point of a replica's worker thread.
import { writeSync } from 'node:fs';
import { parentPort, workerData } from 'node:worker_threads';
import { assert } from '../base/assert.js';
import { catchServiceRejections } from '../realm/outside/threads.js';
import { Member } from '../replica/member.js';
import type { ToMember } from '../replica/messages.js';

const port = parentPort;
assert(port, 'a member runs on a worker thread');

/** In a process of its own, it is told where to write its pulse. */
const mirror =
  typeof workerData === 'number'
    ? (written: Uint8Array): void => void writeSync(workerData as number, written)
    : undefined;

const member = new Member(
  (message) => {
    port.postMessage(
      message,
      message.kind === 'captured' || message.kind === 'update' ? [message.bytes.buffer as ArrayBuffer] : [],
    );
  },
  { mirror },
);
port.on('message', (message: ToMember) => member.receive(message));
catchServiceRejections();
