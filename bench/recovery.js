// What callers see when members die, join or are poisoned, and how soon a group is whole again.
import { setImmediate, setTimeout } from 'node:timers/promises';
import { median, ROUNDS, spread, verdict } from './figures.js';
import { withNode } from './nodes.js';

const KILLS = 21;
/** Time for the spare thread to be started again. */
const REST_MS = 800;
const fine = (numbers) =>
  `${median(numbers).toFixed(1)} (${Math.min(...numbers).toFixed(1)} to ${Math.max(...numbers).toFixed(1)})`;

async function whole(node, group) {
  const deadline = performance.now() + 120_000;
  while (node.status().groups[group].members.some(({ state }) => state !== 'live')) {
    if (performance.now() > deadline) throw new Error(`${group} did not recover.`);
    await setTimeout(1);
  }
}

async function timed(work) {
  const start = performance.now();
  await work();
  return performance.now() - start;
}

/**
 * Each caller makes its next call when it has its reply. `gap` gives the longest time without any reply
 * from the start of `work` until each caller has had two replies after its end, and so one to a call made after it.
 */
function load(store, callers) {
  let [isOn, last, longest, replies] = [true, performance.now(), 0, 0];
  const caller = async () => {
    while (isOn) {
      await store.add();
      longest = Math.max(longest, performance.now() - last);
      last = performance.now();
      replies++;
    }
  };
  const running = Promise.all(Array.from({ length: callers }, caller));
  return {
    async gap(work) {
      [last, longest] = [performance.now(), 0];
      await work();
      for (const goal = replies + 2 * callers; replies < goal;) await setImmediate();
      return longest;
    },
    stop: () => ((isOn = false), running),
  };
}

async function failover(node) {
  const calls = load(node.group('store'), 1);
  const [quiet, killed, rebuilding] = [[], [], []];
  for (let round = 0; round < KILLS; round++) {
    await setTimeout(REST_MS);
    quiet.push(await calls.gap(() => undefined));
    const { primary, members } = node.status().groups.store;
    killed.push(await calls.gap(() => node.kill('store', primary ?? members[0].id)));
    rebuilding.push(await calls.gap(() => whole(node, 'store')));
  }
  await calls.stop();
  return { quiet, killed, rebuilding };
}

async function rebuilds(node, group) {
  const times = [];
  for (let round = 0; round < ROUNDS; round++) {
    await setTimeout(REST_MS);
    const [{ id }] = node.status().groups[group].members;
    times.push(await timed(() => (node.kill(group, id), whole(node, group))));
  }
  return times;
}

export async function failovers() {
  console.log(`\nLongest wait of a lone caller, in ms: median of ${KILLS} kills (range)`);
  for (const style of ['active', 'voting', 'semi-active', 'warm-passive', 'cold-passive']) {
    const { quiet, killed, rebuilding } = await withNode(['store'], failover, {
      style,
      checkpointEvery: 10_000,
    });
    console.log(
      `  ${style}: at the kill ${fine(killed)}; then until the group is whole ${fine(rebuilding)}; with no kill ${fine(quiet)}`,
    );
    if (style === 'semi-active') console.log(`    target, 10 ms: ${verdict(median(killed) <= 10)}`);
  }
}

export async function joins() {
  const small = await withNode(['store'], async (node) => {
    await node.group('store').fill(100);
    await node.checkpoint('store');
    return rebuilds(node, 'store');
  });
  console.log(
    `\nMilliseconds from a kill until the replacement is live\n  with 100 KB of state: ${spread(small)}`,
  );
  console.log(`    target, 100 ms: ${verdict(median(small) < 100)}`);
  await withNode(['counter'], async (node) => {
    const first = await timed(() => node.createGroup(new URL('services/starter.js', import.meta.url)));
    const later = await rebuilds(node, 'starter');
    const ratio = median(later) / first;
    console.log(
      `  with 1,000 bootstrap calls: ${spread(later)}, ${ratio.toFixed(2)} of the first start's ${first.toFixed(0)}`,
    );
    console.log(`    target, 0.5: ${verdict(ratio < 0.5)}`);
  });
}

export async function transfer() {
  await withNode(
    ['store'],
    async (node) => {
      const store = node.group('store');
      for (let part = 0; part < 20; part++) await store.fill(5000);
      const calls = load(store, 16);
      const [times, pauses, quiet] = [[], [], []];
      for (let round = 0; round < ROUNDS; round++) {
        quiet.push(await calls.gap(() => setTimeout(2000)));
        let added;
        const donor = node.status().groups.store.members[0].id;
        pauses.push(
          await calls.gap(async () =>
            times.push(await timed(async () => (added = await node.addMember('store', { donor })))),
          ),
        );
        await node.removeMember('store', added);
      }
      await calls.stop();
      console.log('\nA member is added from a donor, with 100 MB of state and 16 callers, in ms');
      console.log(
        `  until it is live: ${spread(times)}\n  longest pause: ${spread(pauses)}; over 2 s with no transfer ${spread(quiet)}`,
      );
    },
    { checkpointEvery: 1e9 },
  );
}

export async function poison() {
  console.log('\nSeconds from a poison call until the next call is answered, on default settings');
  for (const [style, method] of [
    ['active', 'spin'],
    ['cold-passive', 'spin'],
    ['active', 'hoard'],
  ]) {
    await withNode(
      ['store'],
      async (node) => {
        const store = node.group('store');
        const seconds =
          (await timed(() => Promise.all([store[method]().catch(() => undefined), store.add()]))) / 1000;
        console.log(
          `  ${method}, under ${style}: ${seconds.toFixed(1)}; target, 20: ${verdict(seconds <= 20)}`,
        );
      },
      { style },
    );
  }
}
