// Each test breaks the cluster by patching it from here, and the simulator has to notice.
import { afterEach, expect, test, vi } from 'vitest';
import { Hosting } from '../../src/cluster/hosting.js';
import { ClusterNode } from '../../src/cluster/node.js';
import { Placement } from '../../src/cluster/placement.js';
import { Shelf } from '../../src/cluster/shelf.js';
import { Term } from '../../src/cluster/term.js';
import { ClusterClock } from '../../src/cluster/time.js';
import { Wire } from '../../src/cluster/wire.js';
import { Members } from '../../src/group/members.js';
import { Writer } from '../../src/logging/etcd/writer.js';
import { EtcdClient } from '../../src/testing/simulator/etcd/client.js';
import { SimulatedEtcd } from '../../src/testing/simulator/etcd/server.js';
import { failure, ledger } from '../testing/planting.js';
import registers from '../testing/registers.js';

afterEach(() => void vi.restoreAllMocks());

const three = { ...ledger, nodes: 3, replicas: 3, operations: 20, styles: ['active'] } as const;
const found = async (options) => (await failure({ ...three, ...options })).message;

/** Writes to a log go out without their condition on this key. */
function dropCondition(key: RegExp) {
  const { transact } = EtcdClient.prototype;
  vi.spyOn(EtcdClient.prototype, 'transact').mockImplementation(function (this: EtcdClient, sent, timeoutMs) {
    const isWrite = sent.run.some((each) => each.kind === 'put' && each.key.includes('/heads/'));
    const when = sent.when?.filter((condition) => !isWrite || !key.test(condition.key));
    return transact.call(this, { ...sent, when }, timeoutMs);
  });
}

test('a write with no fence is found', async () => {
  dropCondition(/\/epoch$/);
  // By itself, a write seldom comes between the next leader's opening of the log and its first record.
  const late: (() => void)[] = [];
  vi.spyOn(SimulatedEtcd.prototype, 'delay').mockImplementation((_, arrive) => void late.push(arrive));
  vi.spyOn(SimulatedEtcd.prototype, 'releaseLate').mockImplementation(function (this: SimulatedEtcd) {
    for (const arrive of late.splice(0)) this.parts.clock.after(0, arrive);
  });
  const faults = [
    { fault: 'unknown-outcomes', all: true, after: 1, forMs: 3000 },
    { fault: 'crash-node', when: 'written', after: 1, forMs: 5000 },
  ];
  expect(await found({ faults })).toMatch(/wrote to the log of ledger under epoch \d+, after n\d had taken/);
});

test('a retry with no condition on the head is found, and shrinks to few steps', async () => {
  dropCondition(/\/heads\//);
  const faults = ['unknown-outcomes'] as const;
  const { check, plan, message } = await failure({ ...three, operations: 6, faults, shrink: true });
  expect([check, plan.nodes]).toEqual(['exactly-once', 2]);
  expect(message).toContain('on 2 nodes');
  expect(plan.steps.length).toBeLessThan(4);
});

test('a read with no confirmation of the epoch is found', async () => {
  vi.spyOn(Writer.prototype, 'confirm').mockResolvedValue(true);
  const workload = async ({ east }, { client, sleep }) => {
    await sleep(client === 1 ? 2000 : 100);
    await (client === 1 ? east.add('a', 1) : east.get('a'));
  };
  const faults = [{ fault: 'partition-nodes', group: 'east', after: 0, forMs: 4000 }];
  const options = { ...registers, invariants: undefined, workload, faults, operations: 60, clients: 6 };
  expect(await found(options)).toContain('fails the check of linearizability');
});

test('a trim with no majority is found', async () => {
  const keepers = Object.getOwnPropertyDescriptor(Term.prototype, 'keepers')!.get!;
  vi.spyOn(Term.prototype, 'keepers', 'get').mockImplementation(function (this: Term) {
    const real = keepers.call(this);
    const hosts = real.hosts.map(() => real.hosts[0]);
    return { ...real, hosts, all: hosts };
  });
  expect(await found({ faults: [], checkpointEvery: 4 })).toContain('that most of its hosts hold');
});

test('a trim behind copies that are not durable is found', async () => {
  vi.spyOn(Shelf.prototype, 'write').mockResolvedValue();
  vi.spyOn(Shelf.prototype, 'holds').mockResolvedValue(true);
  expect(await found({ faults: [], checkpointEvery: 4 })).toContain('that most of its hosts hold');
});

test.each([
  [3_600_000, 'ahead of'],
  [-3_600_000, 'behind'],
])("a leader that trusts its host's clock, which is off by %i ms, is found", async (byMs, side) => {
  vi.spyOn(ClusterClock.prototype, 'heard').mockReturnValue();
  const workload = ({ ledger }, { sleep }) => sleep(2000).then(() => ledger.add('a'));
  const faults = [{ fault: 'clock-jump', byMs, after: 1 }];
  expect(await found({ faults, workload })).toContain(`ms ${side} true time`);
});

test('two members on one host are found', async () => {
  const { take } = Hosting.prototype;
  vi.spyOn(Placement.prototype, 'memberOn').mockReturnValue(undefined);
  vi.spyOn(Hosting.prototype, 'take').mockImplementation(function (this: Hosting, from, body) {
    take.call(this, from, body.kind === 'spawn' ? { ...body, epoch: undefined } : body);
  });
  expect(await found({ faults: [] })).toContain('was given a second member of ledger');
});

test('a mesh that does not relay is found', async () => {
  const { write } = Wire.prototype;
  vi.spyOn(Wire.prototype, 'write').mockImplementation(function (this: Wire, head, body) {
    write.call(this, head, head.length > 1 ? body : Buffer.from(String(body).replace(/\[.*\]/, '[]')));
  });
  expect(await found({ faults: ['bad-link'] })).toMatch(/With no fault but bad-link.* lost r\d/);
});

test('a node that stops without handing over is found', async () => {
  vi.spyOn(ClusterNode.prototype, 'leave').mockImplementation(function (this: ClusterNode) {
    return this.halt();
  });
  expect(await found({ faults: ['rolling-restart'] })).toContain('With no fault but graceful restarts');
});

test('a member that is not refilled elsewhere is found', async () => {
  vi.spyOn(Members.prototype, 'room', 'get').mockReturnValue(3);
  vi.spyOn(Placement.prototype, 'candidates', 'get').mockImplementation(function (this: Placement) {
    const { directory, peers } = this['parts'];
    return [...directory.nodes.values()].filter(
      ({ name, run }) => name !== 'n4' && peers.conditionOf(run) === 'able',
    );
  });
  const faults = [{ fault: 'crash-node', forMs: 11_000, after: 5 }];
  expect(await found({ faults, nodes: 4 })).toContain('has 2 of 3 members elsewhere');
});

test('a node that takes calls while it is cut off from etcd is found', async () => {
  vi.spyOn(ClusterNode.prototype, 'isolation', 'get').mockReturnValue(undefined);
  const faults = [{ fault: 'cut-off-etcd', forMs: 11_000, after: 5 }];
  expect(await found({ faults })).toContain('it still takes calls');
});
