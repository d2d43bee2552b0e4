// A fresh process with a node, in which one thing grows to one size. growth.js says when.
import { randomUUID } from 'node:crypto';
import { cpSync, renameSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { startNode } from 'lockstep';
import { connect } from 'lockstep/client';
import { rate } from './figures.js';
import { givenSettings, obey } from './fresh.js';
import { elapsedMs, rateFor, residentMiB } from './gauges.js';
import { liveMiB } from './heaps.js';
import { withNode } from './nodes.js';

const { kind, size } = givenSettings();
const NO_CHECKPOINTS = { checkpointEvery: 1e9 };
/** Longer than a node waits before it starts its spare thread, which every measure of memory has to include. */
const SPARE_MS = 700;

/** Gives a client its session without a connection. */
const direct = {
  schemes: ['direct'],
  async accept(address, node) {
    direct.connect = () => ({ hasHeartbeat: true, call: (...call) => node.call(...call), close() {} });
    return { url: address.href, close: async () => undefined };
  },
};

async function until(isMet) {
  const deadline = performance.now() + 120_000;
  while (!(await isMet())) {
    if (performance.now() > deadline) throw new Error(`The job on ${kind} did not end.`);
    await setTimeout(1);
  }
}

/** No one call takes longer as the size grows. */
async function inParts(work) {
  for (let left = size; left > 0; left -= 1000) await work(Math.min(left, 1000));
}

function clients(node) {
  const all = [];
  let turn = 0;
  return {
    grow: () =>
      rate(64, size, () => {
        const client = connect(node.addresses[0], { protocols: [direct] });
        all.push(client);
        return client.group('holder').add();
      }),
    shrink: () => rate(64, size, () => all.pop().close()),
    // The same number are busy at either size, or their calls would be batched differently.
    ordinary: () => all[turn++ % Math.min(size, 64)].group('holder').add(),
  };
}

function timers(node, isDurable) {
  const holder = node.group('holder');
  return {
    grow: () => inParts((count) => holder.startTimers(count, isDurable)),
    async shrink() {
      await holder.stopTimers(isDurable);
      await inParts((count) => holder.startTimers(count, isDurable, 5));
      await until(async () => (await holder.fired()) === size);
      await holder.stopTimers(isDurable);
    },
    ordinary: () => holder.useTimers(isDurable),
  };
}

function log(first, data) {
  const [folder, image] = [join(data, 'holder'), join(data, '.image')];
  const services = [new URL('services/holder.js', import.meta.url)];
  let [node, holder, count] = [first, first.group('holder')];
  return {
    // A clean stop takes a checkpoint, so the start is from a copy of the folder as a crash would have left it.
    async prepare() {
      await rate(1024, size - node.status().groups.holder.position, () => holder.add());
      count = await holder.add();
      cpSync(folder, image, { recursive: true });
      await node.close();
      rmSync(folder, { recursive: true });
      renameSync(image, folder);
    },
    async grow() {
      node = await startNode({ services, data, report: () => undefined, ...NO_CHECKPOINTS });
      holder = node.group('holder');
      if ((await holder.add()) !== count + 1) throw new Error('The restart has lost calls.');
    },
    ordinary: () => holder.add(),
    node: () => node,
  };
}

function queue(node) {
  const turnstile = node.group('turnstile', { timeoutMs: Infinity });
  let queued;
  return {
    async grow() {
      queued = Promise.all([turnstile.shut(), ...Array.from({ length: size }, () => turnstile.pass())]);
      await turnstile.add();
    },
    shrink: () => Promise.all([turnstile.open(), queued]),
    ordinary: () => turnstile.add(),
  };
}

function state(node) {
  const holder = node.group('holder');
  let turn = 0;
  return {
    async grow() {
      await inParts((count) => holder.fill(count));
      await node.checkpoint('holder');
    },
    shrink: () => holder.empty(),
    ordinary: () => holder.put(turn++ % 100),
  };
}

function keys(node) {
  const ordinary = () => node.group('holder', { idempotencyKey: randomUUID() }).add();
  return { grow: () => rate(1024, size, ordinary), ordinary };
}

/** `grow` and `shrink` together are the job. `prepare` comes before each, and is not timed. */
const KINDS = {
  state: { make: state },
  log: { make: log, properties: NO_CHECKPOINTS },
  sessions: { make: clients, properties: { protocols: [direct], listen: ['direct://node'] } },
  connections: { make: clients, properties: { listen: ['tcp://127.0.0.1:0'] } },
  keys: { make: keys },
  queue: { make: queue, service: 'turnstile' },
  timeouts: { make: (node) => timers(node, false) },
  durable: { make: (node) => timers(node, true) },
};
const { make, properties, service = 'holder' } = KINDS[kind];

async function serve(first, data) {
  const job = make(first, data);
  const node = job.node ?? (() => first);
  /** The replicas that no caller waits for must not finish their work in another measure's time. */
  const caughtUp = () =>
    until(() => {
      const { position, members } = node().status().groups[service];
      return members.every(({ applied }) => applied >= position);
    });
  const timed = (work) => elapsedMs(async () => (await work?.(), caughtUp()));
  await rate(64, 10_000, () => first.group(service).add());
  await obey({
    prepare: () => job.prepare?.(),
    grow: () => timed(job.grow),
    shrink: () => timed(job.shrink),
    async ordinaryUs(durationMs) {
      const callsEachSecond = await rateFor(64, durationMs, job.ordinary);
      await caughtUp();
      return 1e6 / callsEachSecond;
    },
    async memory() {
      await setTimeout(SPARE_MS);
      return { live: await liveMiB(), resident: residentMiB() };
    },
  });
  await node().close();
}

await withNode([service], serve, properties);
