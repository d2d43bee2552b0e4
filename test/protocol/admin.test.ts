import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test, vi } from 'vitest';
import type { Layer } from '../../src/base/properties.js';
import { connect } from '../../src/client.js';
import { Events } from '../../src/node/events.js';
import { realNetwork } from '../../src/platform/network.js';
import { realClock } from '../../src/platform/system.js';
import type { Backend } from '../../src/protocol/backend.js';
import { explainer } from '../../src/protocol/http/front.js';
import { MAX_BODY_BYTES } from '../../src/protocol/http/input.js';
import { httpHandler } from '../../src/protocol/http/routes.js';
import type Ledger from '../services/ledger.js';
import { folder } from '../support/files.js';
import { inlineNode } from '../support/inline.js';
import { http, LEDGER } from '../support/process.js';
import { programAt } from '../support/world.js';

const ledger = await programAt('test/services/ledger.ts');
const GROUP = '/admin/groups/ledger';
const counter = (step: number) => `export default class { n = 0; add() { return (this.n += ${step}); } }`;

async function served(properties: Layer = {}) {
  const node = await inlineNode({ ledger }, { replicas: 1, ...properties });
  const bugs: unknown[] = [];
  const handler = httpHandler(node.domain, (bug) => bugs.push(bug), realClock);
  const listener = await realNetwork.listen(0, {
    handler,
    maxBodyBytes: () => MAX_BODY_BYTES,
    explain: explainer(new Set()),
  });
  onTestFinished(() => listener.close().then(() => expect(bugs).toEqual([])));
  const send = (line: string, body: unknown = '', headers = {}) => {
    const [method, path] = line.split(' ');
    const bytes = typeof body === 'string' || body instanceof Uint8Array ? body : JSON.stringify(body);
    return http(listener.url + path, { method, headers, body: bytes });
  };
  return { ...node, url: listener.url, send, ids: () => node.status().members.map(({ id }) => id) };
}

test('a group is created, configured, upgraded and deleted', async () => {
  const { send, domain } = await served();
  const file = join(folder({ 'counter.ts': counter(1) }), 'counter.ts');
  const body = JSON.stringify({
    file,
    name: 'café 1',
    properties: { replicas: 2, retention: { maxKeys: 9 } },
  });
  const created = await send('POST /admin/groups', Buffer.from(`\ufeff${body}`, 'utf16le'));
  expect([created.json, created.headers['lockstep-view']]).toEqual([
    { created: 'café 1' },
    domain.viewOf('café 1'),
  ]);
  const [group, add] = ['/admin/groups/caf%C3%A9%201', 'POST /call/caf%C3%A9%201/add'];
  expect((await send('POST /admin/groups', body)).status).toBe(409);

  await send(`PATCH ${group}/properties`, '\ufeff{"style": "voting", "retention": {"maxKeys": 7}}');
  await send(`PATCH ${group}/properties`, { retention: { maxKeys: null } });
  expect((await send(`GET ${group}/properties`)).json).toMatchObject({
    inForce: { style: 'voting', replicas: 2, retention: { maxKeys: 9 } },
    live: { style: 'voting' },
  });

  expect((await send(add)).json).toBe(1);
  writeFileSync(file, 'export default class {');
  expect((await send(`POST ${group}/upgrade`, { file })).json).toMatchObject({
    status: 409,
    code: 'upgrade-failed',
    detail: expect.stringContaining('counter.ts:1:'),
  });
  writeFileSync(file, counter(10));
  expect((await send(`POST ${group}/upgrade`, { file })).json.position).toBeGreaterThan(1);
  expect((await send(add)).json).toBe(11);

  expect((await send(`DELETE ${group}`)).json).toEqual({ deleted: 'café 1' });
  const gone = await send(add);
  expect([gone.status, gone.headers['lockstep-view']]).toEqual([404, undefined]);
});

test('members are added, promoted, migrated and removed, and each answer has the view that it led to', async () => {
  const { send, ids, status } = await served({ style: 'semi-active' });
  const views = new Set([status().view]);
  for (const [line, body, answer, members, primary] of [
    ['POST /members', { donor: 'r1' }, { added: 'r2' }, ['r1', 'r2'], 'r1'],
    ['PUT /primary', { member: 'r2' }, { primary: 'r2' }, ['r1', 'r2'], 'r2'],
    ['POST /members/r2/migrate', '', { added: 'r3', removed: 'r2' }, ['r1', 'r3'], 'r3'],
    ['DELETE /members/r1', '', { removed: 'r1' }, ['r3'], 'r3'],
  ] as const) {
    const { json, headers } = await send(line.replace(' ', ` ${GROUP}`), body);
    expect([json, ids(), status().primary, headers['lockstep-view']]).toEqual([
      answer,
      members,
      primary,
      status().view,
    ]);
    views.add(status().view);
  }
  expect(views.size).toBe(5);
});

test('a wrong request is refused with its cause, and changes nothing', async () => {
  const { send, status } = await served();
  const before = status();
  const deep = `{"file":"a.ts","properties":{"style":${'['.repeat(30_000)}${']'.repeat(30_000)}}}`;
  for (const [line, body, code, cause, headers] of [
    ['POST /admin/groups', '', 400, 'needs "file"'],
    ['POST /admin/groups', '{"file":', 400, 'not valid JSON'],
    ['POST /admin/groups', '[]', 400, 'a JSON object'],
    ['POST /admin/groups', Buffer.from('{"file":"é"}', 'latin1'), 400, 'not valid UTF-8'],
    ['POST /admin/groups', ' '.repeat(70_000), 413, 'limit is 65536'],
    ['POST /admin/groups', deep, 400, ''],
    ['POST /admin/groups', { file: 7 }, 400, '"file" must be a string'],
    ['POST /admin/groups', { file: LEDGER, style: 'voting' }, 400, '"style" is not a field'],
    ['POST /admin/groups', { file: LEDGER, name: '../up' }, 400, "can't be the name"],
    ['POST /admin/groups', { file: LEDGER, properties: { replicas: 0 } }, 400, 'properties.replicas must'],
    ['POST /admin/groups', { file: join(folder(), 'none.ts') }, 400, 'no such file'],
    [`PATCH ${GROUP}/properties`, { retention: { keep: 1 } }, 400, 'retention.keep is not'],
    [`PATCH ${GROUP}/properties`, 'null', 400, 'a JSON object'],
    [`POST ${GROUP}/members`, { donor: 'r9' }, 404, 'no member "r9"'],
    [`POST ${GROUP}/members/r1/migrate`, { donor: 'r9' }, 404, 'no member "r9"'],
    [`DELETE ${GROUP}/members/r1`, '', 409, 'fewer than its minimum'],
    [`PUT ${GROUP}/primary`, '', 400, 'needs "member"'],
    [`PUT ${GROUP}/primary`, { member: 'r1' }, 409, 'has no primary'],
    ['DELETE /admin/groups/nope', '', 404, 'no group "nope"'],
    [`DELETE ${GROUP}`, '', 403, 'another site', { origin: 'null' }],
    ['GET /admin/events?kind=faults', '', 400, 'no kind of event'],
    ['GET /admin/events?after=-1', '', 400, 'after must be a whole number'],
    ['GET /admin/events?waitMs=60001', '', 400, 'from 0 to 60000'],
    ['GET /admin/events?wait=1', '', 400, '"wait" is not a parameter'],
  ] as const) {
    expect((await send(line, body, headers)).json, line).toMatchObject({
      status: code,
      outcome: 'not-executed',
      detail: expect.stringContaining(cause),
    });
  }
  expect(await send(`PUT ${GROUP}/properties`)).toMatchObject({
    status: 405,
    headers: { allow: 'GET, HEAD, PATCH' },
  });
  expect(status()).toEqual(before);
});

test('under a stale view a call is served and learns the new one, and a change is refused', async () => {
  const { send, ids, status } = await served();
  const stale = { 'lockstep-view': status().view };
  const racing = await Promise.all([1, 2].map(() => send(`POST ${GROUP}/members`, '', stale)));
  expect(racing.map((each) => each.status).sort()).toEqual([200, 409]);
  const current = { 'lockstep-view': status().view };
  expect(await send('POST /call/ledger/echo', [1], stale)).toMatchObject({ json: 1, headers: current });
  expect(await send('POST /call/ledger/fail', [], stale)).toMatchObject({ status: 500, headers: current });
  for (const [line, body] of [
    ['DELETE ', ''],
    ['PATCH /properties', { replicas: 3 }],
    ['DELETE /members/r1', ''],
    ['POST /members/r1/migrate', ''],
    ['POST /members/r1/kill', ''],
    ['PUT /primary', { member: 'r1' }],
    ['POST /upgrade', { file: LEDGER }],
  ] as const) {
    expect(await send(line.replace(' ', ` ${GROUP}`), body, stale), line).toMatchObject({
      status: 409,
      headers: current,
      json: { outcome: 'not-executed', detail: expect.stringContaining('is in view') },
    });
  }
  expect(ids()).toEqual(['r1', 'r2']);
});

test('a typed client goes on through a failover, a switch of style, and a new group of the same name', async () => {
  const { send, url, status } = await served({ style: 'semi-active', replicas: 2 });
  const client = connect(url);
  const service = client.group<Ledger>('ledger');
  expect((await service.add('first')).index).toBe(0);
  const during = async (line: string, body?: object) => {
    const [{ index }, answer] = await Promise.all([service.add('during', 20), send(line, body)]);
    return [answer.status, index, (await service.add('after')).index];
  };
  expect(await during(`POST ${GROUP}/members/r1/kill`)).toEqual([200, 1, 2]);
  expect(status().primary).toBe('r2');
  expect(await during(`PATCH ${GROUP}/properties`, { style: 'warm-passive' })).toEqual([200, 3, 4]);
  await send(`DELETE ${GROUP}`);
  await send('POST /admin/groups', { file: LEDGER, properties: { replicas: 1 } });
  expect((await service.add('anew')).index).toBe(0);
  await client.close();
});

test('a poll waits for an event that matches', async () => {
  const { send, domain } = await served({ replicas: 2 });
  const { next, run } = (await send('GET /admin/events?after=&group=&kind=&waitMs=')).json;
  const subscribe = vi.spyOn(domain, 'subscribe');
  const poll = send(`GET /admin/events?after=${next}&run=${run}&group=ledger&kind=fault,failed&waitMs=60000`);
  await expect.poll(() => subscribe.mock.calls.length).toBe(1);
  await domain.addMember('ledger');
  domain.kill('ledger', 'r1');
  expect((await poll).json).toMatchObject({
    restarted: false,
    missed: 0,
    events: [{ kind: 'fault', cause: 'killed', members: ['r1'] }],
  });
});

/** The route on a node's real backlog, with timers that the test fires. */
function polling(startedAt = 1) {
  const timers = new Set<() => void>();
  const after = (_: number, fire: () => void) => (timers.add(fire), () => void timers.delete(fire));
  const clock = { ...realClock, now: () => startedAt, after, soon: (run: () => void) => run() };
  const events = new Events(clock, (error) => expect.unreachable(String(error)));
  const backend: Partial<Backend> = {
    events: (from = 0, filter = {}) => events.since(from, filter),
    subscribe: (listener, filter = {}) => events.subscribe(listener, filter),
    viewOf: () => undefined,
  };
  const handler = httpHandler(backend as Backend, (error) => expect.unreachable(String(error)), clock);
  const answers: { run: string }[] = [];
  const poll = (query: string) =>
    handler(
      {
        method: 'GET',
        url: `/admin/events?${query}`,
        headers: { host: 'localhost' },
        body: new Uint8Array(),
      },
      ({ body }) => answers.push(JSON.parse(body)),
    );
  const publish = (group: string, count: number) => {
    for (let made = 0; made < count; made++) events.publish(group, { kind: 'failed', text: '' });
  };
  return { timers, answers, poll, publish };
}

test('a follower is told of a gap and of a restart at once, and of nothing else', async () => {
  const [first, second] = [polling(1), polling(2)];
  first.poll('after=0&group=a&waitMs=9');
  first.publish('b', 1005);
  for (const fire of first.timers) fire();
  for (const query of ['after=2&group=a&waitMs=9', 'after=5&group=a', 'group=a']) first.poll(query);
  second.publish('a', 2);
  for (const query of [`after=2&run=${first.answers[0].run}&waitMs=9`, 'after=3&waitMs=9'])
    second.poll(query);
  await expect
    .poll(() => first.answers)
    .toMatchObject([0, 3, 0, 0].map((missed) => ({ missed, next: 1005, restarted: false, events: [] })));
  expect(second.answers).toMatchObject(
    Array(2).fill({ restarted: true, next: 2, events: [{ id: 1 }, { id: 2 }] }),
  );
});

test('polls are bounded in number, and one whose client has gone leaves nothing behind', () => {
  const { poll, publish, timers, answers } = polling();
  const cancels = Array.from({ length: 1001 }, () => poll('waitMs=9'));
  expect(answers.splice(0)).toMatchObject([{ status: 503, code: 'overloaded' }]);
  for (const cancel of cancels) cancel?.();
  poll('waitMs=9');
  publish('a', 2);
  expect([answers, timers.size]).toMatchObject([[{ events: [{ id: 1 }] }], 0]);
});
