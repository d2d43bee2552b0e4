import { existsSync, readdirSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { pathToFileURL } from 'node:url';
import { describe, expect, onTestFinished, test } from 'vitest';
import { freePort } from '../../scripts/etcd.js';
import { Random } from '../../src/testing/random.js';
import { describeWithEtcd, type EtcdCluster, ownEtcd } from '../support/etcd.js';
import { folder } from '../support/files.js';
import { type Call, discrepancies, linearize } from '../support/history.js';
import {
  bestFor,
  CHECKPOINT_EVERY,
  GROUPS,
  type Hosts,
  hostsAt,
  NAMES,
  othersThan,
  PATIENT,
  type Place,
  standingOf,
} from '../support/hosts.js';
import { type Load, startLoad } from '../support/load.js';
import { SOAK } from '../support/scale.js';

const SEED = Number(process.env.SEED ?? Date.now());
const YEAR_MS = 365 * 86_400_000;

interface Scene {
  etcd: EtcdCluster;
  hosts: Hosts;
  load: Load;
}

async function stage(flags: string[] = [], nodeFlags: Record<string, string[]> = {}): Promise<Scene> {
  const etcd = await ownEtcd({ size: 3 });
  const places: Place[] = [];
  for (const [index, name] of NAMES.entries()) {
    const port = await freePort();
    const nearestFirst = [...etcd.urls.slice(index), ...etcd.urls.slice(0, index)];
    places.push({
      url: `http://127.0.0.1:${port}`,
      flags: ['--etcd', nearestFirst.join(), '--port', String(port), ...flags],
      nodeFlags: nodeFlags[name],
    });
  }
  const hosts = hostsAt(places);
  await hosts.start(...NAMES);
  return { etcd, hosts, load: startLoad(hosts) };
}

async function etcdLeader(etcd: EtcdCluster) {
  let index = -1;
  await expect.poll(async () => (index = await etcd.leader()), PATIENT).not.toBe(-1);
  return etcd.members[index];
}

async function pausePastLease({ hosts, load }: Scene, node: string, group: string) {
  const [other] = othersThan(node);
  hosts.process(node).child.kill('SIGSTOP');
  const nodes = async () => (await hosts.status(other)).cluster.nodes.map(({ name }) => name);
  await expect.poll(nodes, PATIENT).toEqual(othersThan(node));
  let written: Call;
  await expect.poll(async () => (written = await load.write(other, group)).outcome, PATIENT).toBe('ok');
  // They lie in its sockets when it wakes.
  const reads = Array.from({ length: 4 }, () => load.read(node, group));
  await load.served(othersThan(node));
  hosts.process(node).child.kill('SIGCONT');
  const isStale = ({ outcome, output }: Call) =>
    outcome === 'ok' && (output?.index ?? -1) < written.output!.index;
  expect((await Promise.all(reads)).filter(isStale)).toEqual([]);
}

/** Each begins with a whole cluster, in which `node` leads `group`, and undoes what it has done. */
const FAULTS: Record<string, (scene: Scene, node: string, group: string) => Promise<void>> = {
  // Its member of etcd sleeps on, or that would tell it of its successor before it came to the reads.
  async 'pause the leader past its lease, with its member of etcd'(scene, node, group) {
    const { child } = scene.etcd.members[NAMES.indexOf(node)];
    child.kill('SIGSTOP');
    await pausePastLease(scene, node, group);
    child.kill('SIGCONT');
  },

  async "kill etcd's leader"({ etcd, load }) {
    const member = await etcdLeader(etcd);
    await member.kill();
    await load.served();
    await member.start();
  },

  async 'kill the leader, and empty its disk'({ hosts, load }, node, group) {
    // By then the log is trimmed, so that it can't be replayed from its start.
    const checkpoint = async () => (await hosts.status(node)).groups[group].checkpoint;
    await expect.poll(checkpoint, PATIENT).toBeGreaterThan(4 * CHECKPOINT_EVERY);
    await hosts.process(node).stop('SIGKILL');
    rmSync(hosts.dataOf(node), { recursive: true });
    await Promise.all([hosts.start(node), load.served(othersThan(node))]);
    const shelf = join(hosts.dataOf(node), '.cluster');
    const holdsCopy = (name: string) =>
      /^[\da-f]{16}$/.test(name) &&
      readdirSync(join(shelf, name)).some((file) => file.endsWith('.checkpoint'));
    expect(readdirSync(shelf).filter(holdsCopy)).toHaveLength(GROUPS.length);
  },

  async 'restart each node in turn'({ hosts, load }, _, group) {
    // As behind a load balancer, which sends nothing new to a node that is being restarted.
    const results: Call[] = [];
    const callThrough = (node: string) => {
      let isOn = true;
      const callers = GROUPS.map(async (each) => {
        for (let count = 0; isOn && count < 100_000; count++) {
          results.push(await load.write(node, each, `rolling ${each}@${node}`));
          await setTimeout(25);
        }
      });
      onTestFinished(() => void (isOn = false));
      return () => ((isOn = false), Promise.all(callers));
    };
    for (const node of NAMES) {
      const stops = othersThan(node).map(callThrough);
      const mark = hosts.transcript.length;
      const slow = load.write(node, group, 'slow', 'addSlowly', 100);
      const hasBegun = () => hosts.transcript.slice(mark).some((line) => line.includes('began slow'));
      await expect.poll(hasBegun, { ...PATIENT, interval: 2 }).toBe(true);
      expect(await hosts.process(node).stop('SIGTERM')).toBe(0);
      results.push(await slow);
      await hosts.start(node);
      await Promise.all(stops.map((stop) => stop()));
    }
    expect(results.length).toBeGreaterThan(4 * NAMES.length);
    expect(results.filter(({ outcome }) => outcome !== 'ok')).toEqual([]);
  },

  async 'kill all six processes'({ etcd, hosts }) {
    await Promise.all([
      ...NAMES.map((name) => hosts.process(name).stop('SIGKILL')),
      ...etcd.members.map((member) => member.kill()),
    ]);
    await Promise.all([hosts.start(...NAMES), ...etcd.members.map((member) => member.start())]);
  },
};

const MORE_FAULTS: typeof FAULTS = {
  'pause the leader past its lease': pausePastLease,

  async 'kill the leader'({ hosts, load }, node) {
    await hosts.process(node).stop('SIGKILL');
    await load.served(othersThan(node));
    await hosts.start(node);
  },

  async "kill the leader and etcd's leader"({ etcd, hosts, load }, node) {
    const member = await etcdLeader(etcd);
    await Promise.all([member.kill(), hosts.process(node).stop('SIGKILL')]);
    await load.served(othersThan(node));
    await Promise.all([member.start(), hosts.start(node)]);
  },

  async "pause etcd's leader"({ etcd, load }) {
    const { child } = await etcdLeader(etcd);
    child.kill('SIGSTOP');
    await load.served();
    child.kill('SIGCONT');
  },

  async 'pause a node that does not lead'({ hosts, load }, leader) {
    const [node] = othersThan(leader);
    hosts.process(node).child.kill('SIGSTOP');
    const hostsOfMembers = async () =>
      Object.values((await hosts.status(leader)).groups).flatMap(({ members }) =>
        members.map((each) => each.node),
      );
    await expect.poll(hostsOfMembers, PATIENT).not.toContain(node);
    await load.served(othersThan(node));
    hosts.process(node).child.kill('SIGCONT');
  },

  async 'kill two nodes'({ hosts }, node) {
    const victims = [node, othersThan(node)[0]];
    await Promise.all(victims.map((name) => hosts.process(name).stop('SIGKILL')));
    await hosts.start(...victims);
  },
};

async function inflict(scene: Scene, fault: string, group = GROUPS[0]) {
  await scene.load.served();
  const { leader } = (await scene.hosts.whole())[group];
  scene.hosts.note(`FAULT: ${fault}, where ${leader} leads ${group}`);
  await { ...FAULTS, ...MORE_FAULTS }[fault](scene, leader, group);
}

describe('the checks of a history', () => {
  const entries = ['x', 'y'].map((id, index) => ({ id, index, token: `token of ${id}`, at: 0 }));
  const [x, y] = entries;
  const callAt = (time: number, call: Partial<Call>): Call => ({
    ...{ client: 'c', group: 'tape', outcome: 'ok', call: time, return: time + 1 },
    ...call,
  });
  const calls = [
    callAt(0, { id: 'x', output: x }),
    callAt(2, { id: 'y', output: y }),
    callAt(4, { output: y }),
    callAt(6, { id: 'refused', outcome: 'not-executed' }),
    callAt(8, { id: 'doubtful', outcome: 'unknown' }),
  ];
  const judge = (history: Call[], tape = entries) => [
    linearize(history, { tape }).verdict,
    ...discrepancies(history, { tape }),
  ];
  const third = (id: string) => [...entries, { ...x, id, index: 2 }];

  test('pass a true one, whether or not a call of unknown outcome ran', () => {
    expect([judge(calls), judge(calls, third('doubtful'))]).toEqual([['ok'], ['ok']]);
  });

  test('reject a stale read, and writes against the order of time', () => {
    expect(judge(calls.with(2, callAt(4, { output: x })))).toEqual(['illegal']);
    expect(judge(calls.with(0, callAt(10, { id: 'x', output: x })))).toEqual(['illegal']);
  });

  test('reject a loss, a changed reply, a repeat, and a refused call that ran', () => {
    expect(judge(calls, [x])).toEqual([
      'ok',
      'tape: the reply to y is lost',
      'tape: y was read, and is lost',
    ]);
    expect(judge(calls, [{ ...x, token: 'other' }, y])).toContain('tape: the reply to x is lost');
    expect(judge(calls, third('x'))).toContain('tape: x ran twice');
    expect(judge(calls, third('refused'))).toContain('tape: refused was refused, and ran');
    expect(judge(calls, third('z'))).toContain('tape: nobody sent z');
  });
});

describeWithEtcd('three nodes and three members of etcd, under load', () => {
  test('keep every promise through kills, a pause, an empty disk, a rolling restart and the loss of all', async () => {
    const scene = await stage();
    for (const fault of Object.keys(FAULTS)) await inflict(scene, fault);
    const summary = await scene.load.check(`${Object.keys(FAULTS).length} faults`);
    if (SOAK) console.log(summary);
  }, 300_000);

  test.runIf(SOAK).each(['active', 'voting', 'semi-active', 'warm-passive', 'cold-passive'])(
    'keep them through faults in a random order, under the style %s',
    async (style) => {
      const random = new Random(SEED, style);
      const scene = await stage(['--style', style]);
      const all = Object.keys({ ...FAULTS, ...MORE_FAULTS });
      // Each at least once.
      const faults = [...all, ...Array.from({ length: 2 }, () => random.pick(all))];
      const count = faults.length;
      console.log(`${style}: SEED=${SEED}`);
      while (faults.length > 0)
        await inflict(scene, faults.splice(random.below(faults.length), 1)[0], random.pick(GROUPS));
      expect(Object.values(await scene.hosts.whole()).map((group) => group.style)).toEqual([style, style]);
      console.log(await scene.load.check(`${style}: ${count} faults`));
    },
  );

  test.runIf(SOAK)(
    'keep the right time, and all nodes, when the clock of a leader is a year ahead',
    async () => {
      const source = `const { now } = Date;
      let shiftMs = ${YEAR_MS};
      Date.now = () => now() + shiftMs;
      process.on('SIGUSR2', () => console.log('The clock is set to', (shiftMs = -shiftMs)));`;
      const preload = pathToFileURL(join(folder({ 'clock.mjs': source }), 'clock.mjs')).href;
      const node = bestFor(GROUPS[0]);
      const scene = await stage([], { [node]: ['--import', preload] });
      const { hosts, load } = scene;
      const before = await hosts.settled();
      for (const sign of [1, -1, 1]) {
        const years = async () => Math.round((await hosts.status(node)).cluster.clockErrorMs / YEAR_MS);
        await expect.poll(years, PATIENT).toBe(sign);
        await load.served();
        hosts.process(node).child.kill('SIGUSR2');
      }
      expect(standingOf(await hosts.whole())).toEqual(standingOf(before));
      expect(hosts.process(node).output).toMatch(/clock is \d+ s ahead of the others/);
      for (const fault of ['kill the leader', 'kill all six processes']) {
        await inflict(scene, fault);
        await hosts.settled();
      }
      console.log(await load.check('a wrong clock: 3 jumps and 2 faults'));
    },
  );

  test.runIf(SOAK).each(['active', 'warm-passive'])(
    'leave out a call that makes the engine abort, if a supervisor restarts them, under the style %s',
    async (style) => {
      const { hosts, load } = await stage(['--style', style]);
      await load.served();
      const ends: unknown[] = [];
      let isSupervised = true;
      const supervise = async (name: string) => {
        for (let restarts = 0; restarts < 10; restarts++) {
          const end = await hosts.process(name).exited;
          if (!isSupervised) return;
          ends.push(end);
          hosts.launch(name);
        }
      };
      NAMES.forEach((name) => void supervise(name));
      try {
        const { outcome, problem } = await load.insist(GROUPS[0], 'abort');
        expect([outcome, JSON.parse(problem ?? '{}').code]).toEqual(['not-executed', 'isolated']);
        console.log(await load.check(`${style}, an abort: ${ends.length} restarts`));
      } finally {
        isSupervised = false;
      }
      expect(new Set(ends.map((end) => /^SIG/.test(String(end))))).toEqual(new Set([true]));
      expect(NAMES.filter((name) => existsSync(join(hosts.dataOf(name), '.starting')))).toEqual([]);
    },
  );
});
