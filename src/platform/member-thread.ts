// The entry point of a replica's worker thread.
import { parentPort } from 'node:worker_threads';
import { assert } from '../base/assert.js';
import { catchServiceRejections } from '../realm/outside/threads.js';
import { Member } from '../replica/member.js';
import type { ToMember } from '../replica/messages.js';

const port = parentPort;
assert(port, 'a member runs on a worker thread');

const member = new Member((message) => {
  port.postMessage(
    message,
    message.kind === 'captured' || message.kind === 'update' ? [message.bytes.buffer as ArrayBuffer] : [],
  );
});
port.on('message', (message: ToMember) => member.receive(message));
catchServiceRejections();
