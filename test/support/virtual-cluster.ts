import { join } from 'node:path';
import { expect } from 'vitest';
import type { Identity } from '../../src/base/identity.js';
import { encodeArguments } from '../../src/base/remote.js';
import { ranked } from '../../src/cluster/ranking.js';
import { ClusterDomain, type ClusterDomainOptions } from '../../src/node/cluster/domain.js';
import { buildBundle } from '../../src/realm/bundle/build.js';
import { buildPrelude } from '../../src/realm/bundle/prelude.js';
import { catchServiceRejections } from '../../src/realm/outside/threads.js';
import { Member } from '../../src/replica/member.js';
import type { MemberName, ToMember, WorkerListener } from '../../src/replica/messages.js';
import { Random } from '../../src/testing/random.js';
import { SimulatedSockets } from '../../src/testing/simulator/cluster/sockets.js';
import { EtcdClient } from '../../src/testing/simulator/etcd/client.js';
import { SimulatedEtcd } from '../../src/testing/simulator/etcd/server.js';
import { Loop, type Scope } from '../../src/testing/simulator/loop.js';
import { clockOf } from '../../src/testing/simulator/process.js';
import { folder } from './files.js';
import { MemoryDisk } from './memory-disk.js';
import { Ticket } from './world.js';

/** In the order in which they suit the group `s`. */
export const [FIRST, SECOND, THIRD] = ranked(
  { name: 's' },
  [...'abc'].map((name) => ({ name, zone: null })),
).map(({ name }) => name);

/** Real nodes that serve `source` as the group `s`, on the simulator's clock, etcd and sockets. Time passes only in `run` and `until`. */
export async function virtualCluster(source: string, shared: Partial<ClusterDomainOptions> = {}) {
  catchServiceRejections();
  const [prelude, bundle] = [
    await buildPrelude(),
    await buildBundle(join(folder({ 's.ts': source }), 's.ts')),
  ];
  const [loop, random] = [new Loop(), new Random(1)];
  const world = { latency: () => 1, reach: () => undefined, random };
  const etcd = new SimulatedEtcd({ ...world, clock: clockOf(loop, loop.root, () => 0) });
  const sockets = new SimulatedSockets({ ...world, root: loop.root, bufferBytes: 65_536 });
  const nodes = new Map<string, { domain: ClusterDomain; scope: Scope }>();
  /** Every member that has been started, readers aside. Its `scope` can be paused. */
  const members: { node: string; scope: Scope; endedAt?: number }[] = [];
  const reports: string[] = [];

  const spawn = (node: string, parent: Scope, listener: WorkerListener, { id }: MemberName) => {
    const own: (typeof members)[number] = { node, scope: parent.child() };
    const { scope } = own;
    const member = new Member((message) => void scope.after(0, () => listener.message(message)));
    if (/^r\d/.test(id)) members.push(own);
    return {
      post: (message: ToMember) => void scope.after(0, () => member.receive(message)),
      terminate: () => ((own.endedAt ??= loop.now), scope.end()),
    };
  };

  const cluster = {
    ...{ loop, etcd, sockets, random, members, reports },
    node: (name: string) => nodes.get(name)!.domain,
    /** Resolves once it serves. */
    add(name: string, own: Partial<ClusterDomainOptions> = {}) {
      const scope = loop.root.child();
      const domain = new ClusterDomain({
        ...{ domain: 'test', name, zone: null, listen: { host: name, port: 0 }, advertise: name },
        ...{ peerTimeoutMs: 1500, historyMs: undefined, isUpgrade: false, trustReplay: false },
        ...{ prelude, bundles: new Map([['s', bundle]]), creation: {}, data: '/data' },
        ...{ disk: new MemoryDisk(), clock: clockOf(loop, scope, () => 0), entropy: random },
        ...{ etcd: new EtcdClient(etcd, name, scope), sockets: sockets.viewFrom(name, scope) },
        workers: { engine: 'test', spawn: (listener, member) => spawn(name, scope, listener, member) },
        effects: { perform: () => expect.unreachable('It has no effects.') },
        report: ({ text }) => void reports.push(`${name}: ${text}`),
        build: (file) => loop.holdFor(buildBundle(file)),
        fill: () => expect.unreachable('It exports nothing.'),
        ...shared,
        ...own,
      });
      nodes.set(name, { domain, scope });
      return domain.node.join().then(() => domain.start());
    },
    async start(...names: string[]) {
      for (const name of names) await cluster.finish(cluster.add(name));
    },
    kill(name: string) {
      nodes.get(name)!.scope.end();
      sockets.close(name, false);
    },
    call(at: string, method: string, args: unknown[] = [], identity: Identity = { kind: 'none' }) {
      const ticket = new Ticket();
      cluster.node(at).call({ group: 's', method, args: encodeArguments(args), identity }, (reply) => {
        [ticket.reply, ticket.answeredAt] = [reply, loop.now];
      });
      return ticket;
    },
    async ask(at: string, method: string, ...args: unknown[]) {
      const ticket = cluster.call(at, method, args);
      await cluster.until(() => ticket.reply !== undefined);
      return ticket.result;
    },
    async until(isMet: () => boolean, mostMs = 120_000) {
      const deadline = loop.now + mostMs;
      await loop.run(() => !isMet() && loop.now < deadline);
      if (!isMet()) throw new Error(`${String(isMet)} is not so after ${mostMs} ms.\n${reports.join('\n')}`);
    },
    run(forMs: number) {
      let isOver = false;
      loop.root.after(forMs, () => (isOver = true));
      return loop.run(() => !isOver);
    },
    async finish<Result>(work: Promise<Result>, mostMs?: number) {
      let isOver = false;
      void Promise.allSettled([work]).then(() => (isOver = true));
      await cluster.until(() => isOver, mostMs);
      return work;
    },
  };
  return cluster;
}
