// The entry point of a replica's own process. The replica is on a thread, so that this one can end it with the node.
import { Worker } from 'node:worker_threads';
import { Pulse } from '../replica/pulse.js';
import { type FromProcess, PULSE_DESCRIPTOR, type ToProcess } from './processes.js';

const MEMORY_INTERVAL_MS = 20;

const pulse = new Pulse();
const thread = new Worker(new URL('./member-thread.js', import.meta.url), { workerData: PULSE_DESCRIPTOR });
const send = (message: FromProcess): unknown => process.send?.(message);

thread.on('message', send);
process.on('message', ({ message, released }: ToProcess) => {
  pulse.released = released;
  thread.postMessage(message.kind === 'start' ? { ...message, pulse: pulse.buffer } : message);
});
// A terminal sends these to the node too, which decides what ends when.
for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => undefined);
setInterval(() => {
  if (process.connected) send({ kind: 'memory', bytes: process.memoryUsage.rss() });
  else process.kill(process.pid, 'SIGKILL');
}, MEMORY_INTERVAL_MS);
