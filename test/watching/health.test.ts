/** test/watching/dashboard.test.ts holds the dashboard to the same. */
import { expect, test } from 'vitest';
import { STYLE_NAMES, type StyleName } from '../../src/base/properties.js';
import { impostor, inProcess } from '../support/command.js';
import { inlineNode } from '../support/inline.js';
import { programOf } from '../support/realm.js';

const desk = await programOf('export default class { add() {} }');

/** `told` is what the command, the metrics and an inspection say of a group whose log has grown. */
async function watched(style: StyleName) {
  const node = await inlineNode({ desk }, { style, replicas: 2, monitorTimeoutMs: 600_000 });
  const { domain } = node;
  const url = await impostor((request, response) => {
    const body = request.url === '/admin/status' ? domain.status() : domain.properties('desk');
    response.setHeader('content-type', 'application/json').end(JSON.stringify(body));
  });
  const add = async (count: number) => {
    while (count--) await node.group<{ add(): void }>('desk').add();
  };
  const told = async () => {
    const { code, stdout } = await inProcess(['status', '--url', url]);
    const metrics = await domain.metrics();
    const gauge = (name: string) => Number(new RegExp(`^lockstep_${name}\\S+ (.*)`, 'm').exec(metrics)![1]);
    const rows = [...stdout.matchAll(/ r\d +(\S+) +(?:live|recovering) +(\S+)$/gm)];
    return {
      code,
      members: rows.map(([, role, lag]) => `${role} ${lag}`),
      roles: (await domain.inspect('desk')).members.map(({ role }) => role),
      gauges: [gauge('serving'), gauge('lag_entries')],
    };
  };
  await add(5);
  return { ...node, add, told };
}

const AT_REST: Record<StyleName, string[]> = {
  active: ['active 0', 'active 0'],
  voting: ['voter 0', 'voter 0'],
  'semi-active': ['primary 0', 'follower 0'],
  'warm-passive': ['primary 0', 'warm-backup -'],
  'cold-passive': ['primary 0', 'cold-backup -'],
  stateless: ['fork -', 'fork -'],
};

test.each(STYLE_NAMES)(
  'the command, the metrics and an inspection agree on a group that is %s',
  async (style) => {
    const { told } = await watched(style);
    const members = AT_REST[style];
    await expect
      .poll(told)
      .toEqual({ code: 0, members, roles: members.map((row) => row.split(' ')[0]), gauges: [1, 0] });
  },
);

test('they agree on a member that falls behind', async () => {
  const { told, workers, add, status, domain } = await watched('semi-active');
  await domain.configure('desk', { slowLagEntries: 3 });
  await expect.poll(told).toMatchObject({ code: 0, gauges: [1, 0] });
  workers.paused.add(2);
  await add(4);
  const lag = status().position - status().members[1].applied;
  expect(lag).toBeGreaterThanOrEqual(4);
  expect(await told()).toMatchObject({
    code: 4,
    members: ['primary 0', `follower ${lag}`],
    gauges: [1, lag],
  });
});

test('they agree on a backup that is taking over', async () => {
  const { told, workers, status, domain } = await watched('cold-passive');
  workers.paused.add(2).add(3);
  domain.kill('desk', 'r1');
  const { position } = status();
  expect(await told()).toEqual({
    code: 1,
    members: ['cold-backup -', `primary ${position}`],
    roles: ['cold-backup', 'primary'],
    gauges: [0, position],
  });
  for (const member of [2, 3]) workers.resume(member);
  await expect.poll(told).toMatchObject({ code: 0, gauges: [1, 0] });
});
