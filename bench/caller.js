// The typed client in a process of its own. For each message, it calls `add` of a group as that says, and answers.
import { setTimeout } from 'node:timers/promises';
import { connect } from 'lockstep/client';
import { rate } from './figures.js';

const [address, name] = process.argv.slice(2);
const client = connect(address);
const group = client.group(name);

/** Calls are due at even intervals, whatever has been answered. Gives the microseconds from then until each reply. */
async function atFixedRate(perSecond, seconds) {
  const waits = [];
  const start = performance.now();
  const dueAt = (index) => start + (1000 * index) / perSecond;
  const call = (due) => group.add(1).then(() => Math.ceil(1000 * (performance.now() - due)));
  while (waits.length < perSecond * seconds) {
    await setTimeout(1);
    const now = performance.now();
    while (dueAt(waits.length) <= now) waits.push(call(dueAt(waits.length)));
  }
  return Promise.all(waits);
}

process.on('disconnect', () => client.close());
process.on('message', async ({ callers, calls, perSecond, seconds }) => {
  process.send(
    await (perSecond ? atFixedRate(perSecond, seconds) : rate(callers, calls, () => group.add(1))),
  );
});
