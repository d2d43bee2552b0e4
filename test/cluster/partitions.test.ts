import { randomUUID } from 'node:crypto';
import { join } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { beforeEach, describe, expect, test } from 'vitest';
import { hasEtcd, INSTALL_ETCD } from '../../scripts/etcd.js';
import { Random } from '../../src/testing/random.js';
import { certificateFiles } from '../support/certificates.js';
import { ownEtcd } from '../support/etcd.js';
import { folder } from '../support/files.js';
import {
  bestFor,
  GROUPS,
  hostsAt,
  NAMES,
  othersThan,
  PATIENT,
  type Place,
  standingOf,
} from '../support/hosts.js';
import { startLoad } from '../support/load.js';
import { type Cut, lackOfNamespaces, ownNetwork } from '../support/namespaces.js';
import { SOAK } from '../support/scale.js';

const SEED = Number(process.env.SEED ?? Date.now());
const [PORT, ETCD_PORT, ETCD_PEER_PORT] = [7400, 2379, 2380];
const ROUNDS = 12;

const oneWay = (from: string, to: string): Cut[] => [{ from, to }];
const link = (one: string, other: string) => [...oneWay(one, other), ...oneWay(other, one)];
const isolation = (host: string) => othersThan(host).flatMap((other) => link(host, other));
/** From the member on its own host too. */
const fromEtcd = (from: string): Cut[] => NAMES.map((to) => ({ from, to, ports: [ETCD_PORT] }));

/** A bare node serves only its own loopback, so its callers are on its host. */
async function stage({ isBare = false } = {}) {
  const network = ownNetwork(NAMES);
  const { within, addressOf } = network;
  const etcd = await ownEtcd({
    size: 3,
    places: NAMES.map((name) => ({
      host: addressOf(name),
      within: within(name),
      ports: [ETCD_PORT, ETCD_PEER_PORT],
    })),
  });
  const [caller, admin] = [randomUUID(), randomUUID()];
  const secrets = folder({ caller, admin });
  const adminFile = join(secrets, 'admin');
  const placeOf = async (name: string, index: number): Promise<Place> => {
    if (isBare)
      return {
        url: await network.relay(name, '127.0.0.1', PORT),
        within: within(name),
        flags: ['--etcd', etcd.urls.join()],
      };
    const { ca, cert, key } = certificateFiles({ commonName: name, names: [addressOf(name)] });
    return {
      url: await network.relay('clients', addressOf(name), PORT),
      within: within(name),
      flags: [
        ...['--etcd', [...etcd.urls.slice(index), ...etcd.urls.slice(0, index)].join()],
        ...[
          '--host',
          addressOf(name),
          '--token-file',
          join(secrets, 'caller'),
          '--admin-token-file',
          adminFile,
        ],
        ...['--peer-ca', ca, '--peer-cert', cert, '--peer-key', key],
      ],
    };
  };
  const hosts = hostsAt(
    await Promise.all(NAMES.map(placeOf)),
    isBare ? undefined : { caller, admin, adminFile },
  );
  await hosts.start(...NAMES);
  const load = startLoad(hosts);
  await load.served();
  const cut = (cuts: Cut[]) => {
    hosts.note(
      `CUT: ${cuts.map(({ from, to, ports = '' }) => `${from}>${to}${ports}`).join(' ') || 'nothing'}`,
    );
    network.cut(cuts);
  };

  /** The node refuses all, the others serve, and it comes back with no restart. Gives the calls that it served meanwhile. */
  async function cutOff(role: 'leader' | 'follower', cutsFor: (node: string) => Cut[]) {
    const { leader } = (await hosts.whole())[GROUPS[0]];
    const node = role === 'leader' ? leader : othersThan(leader)[0];
    cut(cutsFor(node));
    const since = performance.now();
    await load.served(othersThan(node));
    await expect.poll(async () => (await hosts.status(node)).cluster.problem, PATIENT).toMatch(/cut off/);
    for (const group of GROUPS)
      for (const call of [await load.write(node, group), await load.read(node, group)])
        expect(call).toMatchObject({ outcome: 'not-executed', problem: expect.stringContaining('cut off') });
    await load.served(othersThan(node));
    expect(hosts.process(node).output).not.toContain('Channel closed');
    const answered = load.calls.filter(
      ({ client, call, outcome }) => client.endsWith(`@${node}`) && call > since && outcome === 'ok',
    );
    cut([]);
    await hosts.whole();
    await load.served();
    return answered;
  }

  /** A third node relays, and no group notices. */
  async function cutLink(one: string, other: string, cuts: Cut[]) {
    const before = standingOf(await hosts.settled());
    const [mark, count] = [hosts.transcript.length, load.calls.length];
    const printed = () => hosts.transcript.slice(mark).join('\n');
    const relayed = async (name: string) =>
      (await hosts.status(name)).cluster.nodes.flatMap((node) => (node.isRelayed ? node.name : []));
    const bothRelayed = () => Promise.all([one, other].map(relayed));
    cut(cuts);
    await expect.poll(bothRelayed, PATIENT).toEqual([[other], [one]]);
    // This warning comes later than a lease would lapse, or a silent node be given up.
    await expect.poll(printed, PATIENT).toMatch(/There is no link to .* Another node relays/);
    await load.served();
    cut([]);
    await expect.poll(bothRelayed, PATIENT).toEqual([[], []]);
    await load.served();
    expect(standingOf(await hosts.whole())).toEqual(before);
    expect(printed()).not.toMatch(/is out|cut off|leads it no more/);
    expect(
      load.calls.slice(count).filter(({ client, outcome }) => client.includes('@') && outcome !== 'ok'),
    ).toEqual([]);
  }

  return { hosts, load, cut, cutOff, cutLink };
}

describe.runIf(SOAK)(
  'three hosts, each a network namespace with a node and a member of etcd, under load',
  () => {
    beforeEach(({ skip }) => {
      const lack = hasEtcd() ? lackOfNamespaces() : `there is no etcd on PATH. ${INSTALL_ETCD}`;
      if (lack === undefined) return;
      console.warn(`SKIPPED: partitions between hosts, since ${lack}`);
      skip(lack);
    });

    test('find each other with no flag but --etcd and --node, and outlast the isolation of one', async () => {
      const { load, cutOff } = await stage({ isBare: true });
      expect(await cutOff('leader', isolation)).toEqual([]);
      console.log(await load.check('bare: 1 partition'));
    });

    test('a leader that is isolated, or cut from etcd alone, refuses writes and reads, and rejoins', async () => {
      const { load, cutOff } = await stage();
      expect(await cutOff('leader', isolation)).toEqual([]);
      // Until its lease lapses, such a node may still forward a call to a leader that has a quorum.
      await cutOff('leader', fromEtcd);
      await cutOff('follower', fromEtcd);
      console.log(await load.check('cut off: 3 partitions'));
    });

    test('one bad link evicts nobody, and changes no epoch', async () => {
      const { load, cutLink } = await stage();
      // One of these is sure to part a member of etcd from its leader.
      for (const [one, other] of NAMES.map(othersThan)) await cutLink(one, other, link(one, other));
      console.log(await load.check('one link: 3 partitions'));
    });

    test('nor does one that is bad in one direction', async () => {
      const { load, cutLink } = await stage();
      const leader = bestFor(GROUPS[0]);
      for (const other of othersThan(leader)) {
        await cutLink(leader, other, oneWay(leader, other));
        await cutLink(leader, other, oneWay(other, leader));
      }
      console.log(await load.check('one way: 4 partitions'));
    });

    test('keep every promise through random partitions', async () => {
      console.log(`SEED=${SEED}`);
      const random = new Random(SEED);
      const { hosts, load, cut } = await stage();
      const draw = () => {
        const host = random.pick(NAMES);
        const other = random.pick(othersThan(host));
        return random.pick([isolation(host), link(host, other), oneWay(host, other), fromEtcd(host)]);
      };
      for (let round = 0; round < ROUNDS; round++) {
        cut(Array.from({ length: random.between(1, 2) }, draw).flat());
        // How long it lasts is part of the fault: some end before any time-out, and some after all.
        await setTimeout(random.between(200, 6000));
        if (random.chance(0.5)) continue;
        cut([]);
        await hosts.whole();
        await load.served();
      }
      cut([]);
      console.log(await load.check(`random: ${ROUNDS} partitions`));
    });
  },
);
