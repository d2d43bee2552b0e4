// The entry point of a process that runs effects apart from their node.
import type { Cancel } from '../../base/environment.js';
import { RealEffects } from '../effects.js';
import type { FromChild, ToChild } from './apart.js';

const effects = new RealEffects();
const running = new Map<number, Cancel>();

process.on('message', ([id, attempt]: ToChild) => {
  running.get(id)?.();
  running.delete(id);
  if (attempt === undefined) return;
  const cancel = effects.perform(attempt, (ending) => {
    running.delete(id);
    process.send?.([id, ending] satisfies FromChild);
  });
  running.set(id, cancel);
});
// A terminal sends these to the node too, which decides what ends when.
for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => undefined);
const end = (): unknown => process.kill(process.pid, 'SIGKILL');
process.on('disconnect', end);
if (!process.connected) end();
