import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { startNode } from '../../src/node/start.js';
import { impostor, inProcess } from '../support/command.js';
import { folder } from '../support/files.js';

test("a real node's health goes from healthy to degraded to down", async () => {
  const cwd = folder({ 'bank.ts': 'export default class { add() {} }' });
  const options = {
    data: join(cwd, 'data'),
    port: 0,
    replicas: 2,
    membership: 'manual',
    report() {},
  } as const;
  const node = await startNode({ services: [join(cwd, 'bank.ts')], style: 'cold-passive', ...options });
  onTestFinished(() => node.close());
  const status = (...args: string[]) => inProcess(['status', '--url', node.url!, ...args]);
  const checkpoint = await node.checkpoint('bank');

  expect(await status()).toMatchObject({
    code: 0,
    stdout: expect.stringMatching(
      `\nbank +cold-passive +serving +\\d+ +${checkpoint} +r1 +primary +live +0\n +r2 +cold-backup +live +-\n\nHealthy.$`,
    ),
  });
  expect(await status('bnak')).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('Did you mean bank?'),
  });
  node.kill('bank', 'r2');
  expect(await status('bank')).toMatchObject({
    code: 4,
    stdout: expect.stringContaining('Degraded:\n  bank: It has 1 of its 2 members.'),
  });
  node.kill('bank', 'r1');
  const { code, stdout } = await status('--json');
  expect([code, JSON.parse(stdout)]).toMatchObject([
    1,
    {
      health: 'down',
      problems: [{ group: 'bank', text: expect.stringContaining('0 of the 1') }],
      groups: { bank: { members: [] } },
    },
  ]);
  await node.close();
  expect(await status()).toMatchObject({ code: 1, stderr: expect.stringContaining('No node answers') });
});

test("a cluster's status is a table, with every problem under it", async () => {
  const member = (id: string, node: string, applied: number, state = 'live') => ({
    id,
    role: 'voter',
    node,
    applied,
    state,
  });
  const group = {
    style: 'voting',
    state: 'serving',
    problem: null,
    checkpoint: null,
    checkpointProblem: null,
    primary: null,
  };
  const node = (name: string, state: string, isRelayed = false) => ({ name, zone: null, state, isRelayed });
  const status = {
    groups: {
      銀行: {
        ...group,
        leader: 'a',
        position: 30_000,
        checkpoint: 12,
        members: [member('r1', 'a', 30_000), member('r2', 'b', 5)],
      },
      shop: {
        ...group,
        leader: 'a',
        position: 7,
        checkpointProblem: 'x\nHealthy.\u001b[2J',
        members: [member('r1', 'a', 7), member('r4', 'b', 3, 'recovering')],
      },
    },
    cluster: {
      domain: 'east',
      node: 'a',
      problem: null,
      clockErrorMs: -5000,
      nodes: [node('a', 'serving'), node('b', 'serving', true), node('c', 'unreachable')],
    },
  };
  const url = await impostor((request, response) => {
    const body =
      request.url === '/admin/status' ? status : { inForce: { minReplicas: 2, slowLagEntries: 20_000 } };
    response.setHeader('content-type', 'application/json').end(JSON.stringify(body));
  });
  const { code, stdout } = await inProcess(['status', '--url', url]);
  expect(code).toBe(4);
  expect(`\n${stdout}`).toBe(String.raw`
GROUP  STYLE   STATE    LEADER  POSITION  CHECKPOINT  MEMBER  NODE  ROLE   IS             LAG
銀行   voting  serving  a         30,000          12  r1      a     voter  live             0
                                                      r2      b     voter  live        29,995
shop   voting  serving  a              7           -  r1      a     voter  live             0
                                                      r4      b     voter  recovering       4

The domain east, as a hears it:
NODE  STATE        LEADS  MEMBERS
a     serving          2        2
b     serving          0        2
c     unreachable      0        0

Degraded:
  a reaches b only through another node.
  The node c is unreachable.
  The clock of a is 5 s behind.
  銀行: r2 is 29,995 positions behind, which slows the intake.
  shop: r4 is recovering.
  shop: Its last checkpoint failed, so its log grows. x
      Healthy.\u001b[2J`);
});
