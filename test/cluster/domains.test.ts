import { once } from 'node:events';
import { existsSync } from 'node:fs';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import { join } from 'node:path';
import { describe, expect, onTestFinished, test } from 'vitest';
import { freePort } from '../../scripts/etcd.js';
import { MAX_ARGUMENTS_LENGTH } from '../../src/base/limits.js';
import { connect } from '../../src/client.js';
import { CallError, type Interceptor, startNode } from '../../src/index.js';
import { certificate } from '../support/certificates.js';
import { processCluster } from '../support/cluster.js';
import { bind, caller, domain, idOf, lossyProxy, namingFile, numbers, TELLER } from '../support/domains.js';
import { describeWithEtcd, ownEtcd } from '../support/etcd.js';
import { folder } from '../support/files.js';
import { http, lockstep, serve } from '../support/process.js';
import { SOAK } from '../support/scale.js';

const EAST = 'teller@east';
const [TOKEN, OTHER_TOKEN] = ['a-token-of-the-east', 'another-token-of-the-east'];
const soak = test.runIf(SOAK);

const refusal = (code: string, message: RegExp) => ({
  code,
  outcome: 'not-executed',
  message: expect.stringMatching(message),
});

function clientOf(url: string, token?: string) {
  const client = connect(url, { token });
  onTestFinished(() => client.close());
  return client;
}

describe('a call to another domain', () => {
  test.each(SOAK ? ['http', 'tcp'] : ['http'])(
    'runs once and in order over %s, whatever is lost',
    async (scheme) => {
      const [west, east] = await Promise.all([caller(), domain()]);
      const proxy = await lossyProxy(east.at(scheme).addresses[0]);
      await west.bind('east', { id: east.id, addresses: [proxy.address] });
      const value = new Map([[1n, [new Date(5), -0, '\ud800', { $: 'x' }]]]);
      expect(await west.teller.ask(EAST, 'echo', value)).toEqual(value);
      expect(await west.teller.ask(EAST, 'fail')).toEqual({
        code: 'service-error',
        outcome: 'failed',
        message: 'No funds.',
      });
      expect(await west.teller.ask(EAST, 'lacking')).toEqual(
        refusal('unknown-method', /no method "lacking"/),
      );
      expect(await west.teller.ask('bank@east', 'note')).toEqual(
        refusal('unknown-group', /In east: .*"bank"/),
      );

      const [before, count] = [east.position(), SOAK ? 5000 : 300];
      await west.teller.send(EAST, 0, count);
      expect(await west.teller.ask(EAST, 'notes')).toEqual(numbers(count));
      // No attempt was refused in the log. A few entries are the group's own.
      expect(east.position() - before).toBeLessThan(count + 10);

      proxy.losses = 3;
      expect(await west.teller.ask(EAST, 'note', count)).toBe(count + 1);
      expect(proxy.losses).toBe(0);
      proxy.losses = 3;
      await west.teller.send(EAST, count + 1, 30);
      expect(await west.teller.ask(EAST, 'notes')).toEqual(numbers(count + 31));
      expect(proxy.losses).toBe(0);

      for (const filler of SOAK ? ['"', '€'] : ['€'])
        expect(await west.teller.long(EAST, MAX_ARGUMENTS_LENGTH, filler)).toBe(
          (MAX_ARGUMENTS_LENGTH - 4) / (filler === '"' ? 2 : 1),
        );
      expect(await west.teller.huge(EAST)).toEqual(refusal('too-large', /BigInt/));
    },
  );

  test('may come back, has its deadlocks found, and is not held up by parked calls or another name', async () => {
    const [west, east] = await Promise.all([caller(), caller()]);
    await Promise.all([west.bind('east', east.at('tcp')), east.bind('west', west.at('http'))]);
    expect(await west.teller.ask(EAST, 'ask', 'teller@west', 'ask', EAST, 'echo', 'back')).toBe('back');

    const both = [
      await west.teller.cross(EAST, 'teller@west'),
      ...((await east.teller.outcomes()) as unknown[]),
    ];
    expect(both).toContain('through');
    expect(both).toContainEqual(refusal('deadlock', /teller@east.*teller@west|teller@west.*teller@east/));

    await west.bind('orient', east.at('tcp'));
    await west.teller.send('teller@orient', 0, 300, 'hold');
    expect(await west.teller.ask(EAST, 'echo', 'later')).toBe('later');
    expect(await west.teller.ask('teller@orient', 'notes')).toEqual(numbers(300));
  });

  soak('fails clearly if its domain is not found, and works as soon as it is', async () => {
    const [west, east] = await Promise.all([caller(), domain()]);
    const ask = () => west.teller.ask(EAST, 'note', 0);
    expect(await east.teller.ask('teller@west', 'note')).toEqual(
      refusal('unknown-group', /Serve lockstep\/naming/),
    );
    expect(await ask()).toEqual(refusal('unknown-group', /Bind domains\/east/));
    for (const name of ['@east', 'teller@', '..@east', 'a@b@c', 'teller@a/b'])
      expect(await west.teller.ask(name, 'note')).toEqual(
        refusal('unknown-group', /not a name like bank@east/),
      );
    const { id, addresses } = east.at('http');
    for (const value of [
      null,
      addresses[0],
      { id },
      { addresses },
      { id: 'A!', addresses },
      { id, addresses: [7] },
    ]) {
      await west.bind('east', value);
      expect(await ask()).toEqual(refusal('unknown-group', /must be bound to \{ id, addresses \}/));
    }
    for (const list of [[], ['ftp://127.0.0.1']]) {
      await west.bind('east', { id, addresses: list });
      expect(await ask()).toEqual(refusal('unknown-group', /addresses in domains\/east can't be used/));
    }
    await west.bind('east', { id, addresses });
    expect(await ask()).toBe(1);
  });

  test('waits through a wrong id and a move, and goes to other data only once its name is untied', async () => {
    let [west, east] = await Promise.all([caller(), domain()]);
    const stranger = await domain();
    await west.bind('east', { ...stranger.at('http', 'tcp'), id: east.id });
    await west.teller.begin(EAST, 'hold', 'once');
    await expect.poll(west.said).toMatch(/Calls to the domain east wait.*another id/);
    await west.bind('east', east.at('tcp'));
    await expect.poll(() => east.teller.notes()).toEqual(['once']);

    await east.node.close();
    await west.bind('east', stranger.at('tcp'));
    await expect.poll(west.said).toMatch(/could run twice/);
    await west.node.close();
    [west, east] = await Promise.all([caller({ data: west.data }), domain({ data: east.data })]);
    await expect.poll(west.said).toMatch(/could run twice/);
    expect(await west.teller.ask('other@east', 'note')).toEqual(
      refusal('conflict', /unbind domain-ids\/east/),
    );
    await west.node.group('naming').unbind('domains/east');
    await expect.poll(west.said).toMatch(/wait.*Bind domains\/east/);

    await west.bind('east', east.at('http'));
    await east.teller.release();
    await expect.poll(() => west.teller.outcomes()).toEqual(['released']);
    expect([await east.teller.notes(), await stranger.teller.notes()]).toEqual([['once'], []]);

    await east.node.close();
    await west.bind('east', stranger.at('tcp'));
    await west.node.group('naming').unbind('domain-ids/east');
    expect(await west.teller.ask(EAST, 'note', 'anew')).toBe(1);
    expect(await west.node.group('naming').resolve('domain-ids/east')).toBe(stranger.id);
  });

  test('needs the opt-in and the token, and waits while a token is out of step', async () => {
    const domainTokens = { east: OTHER_TOKEN, shut: TOKEN };
    const [west, east] = await Promise.all([
      caller({ domainTokens }),
      domain({ token: TOKEN, allowDomains: false }),
    ]);
    for (const scheme of ['http', 'tcp']) {
      await west.bind(scheme, east.at(scheme));
      expect(await west.teller.ask(`teller@${scheme}`, 'note')).toEqual(
        refusal('forbidden', /--domain-token-file/),
      );
    }
    await west.bind('shut', east.at('http'));
    expect(await west.teller.ask('teller@shut', 'note')).toEqual(refusal('forbidden', /--allow-domains/));

    await west.bind('east', east.at('tcp', 'http'));
    await west.teller.send(EAST, 0, 5);
    await expect.poll(west.said).toMatch(/east does not take the token/);
    await east.node.close();
    const rotated = await domain({ data: east.data, token: [TOKEN, OTHER_TOKEN] });
    await west.bind('east', rotated.at('tcp'));
    expect(await west.teller.ask(EAST, 'notes')).toEqual(numbers(5));
    expect(west.said() + rotated.said()).not.toContain(TOKEN);
  });

  soak('meets interceptors under its own method, and keeps its order among their refusals', async () => {
    const seen: unknown[] = [];
    let [busy, isShut] = [2, false];
    const guard: Interceptor = async ({ method, args, caller: from, via }, next) => {
      if (from === undefined) return next();
      seen.push({ method, args, from, via });
      await new Promise((resolve) => setTimeout(resolve, seen.length % 4));
      if (method === 'secret' || isShut) throw new CallError('forbidden', 'Not for you.');
      if (args[0] === 6 && busy-- > 0) throw new CallError('overloaded', 'Later.');
      await next();
      if (method !== 'hold') return undefined;
      isShut = true;
      throw new Error('The reply is lost.');
    };
    const [west, east] = await Promise.all([caller(), domain({ interceptors: [guard] })]);
    await west.bind('east', east.at('http'));
    expect(await west.teller.ask(EAST, 'secret', 1n)).toEqual(refusal('forbidden', /Not for you/));
    expect(seen).toEqual([{ method: 'secret', args: [1n], from: 'teller', via: 'http' }]);
    await west.teller.mix(EAST, 30);
    expect(await west.teller.ask(EAST, 'notes')).toEqual(numbers(30).filter((number) => number % 3 !== 1));

    await west.teller.begin(EAST, 'hold', 'ran');
    await expect.poll(() => east.teller.notes()).toContain('ran');
    await east.teller.release();
    await expect.poll(() => west.teller.outcomes()).toMatchObject([{ code: 'stalled', outcome: 'unknown' }]);
  });

  soak('is refused by an older Lockstep, and takes nothing from a peer that is no reply', async () => {
    const answers: [number, unknown][] = [
      [404, { code: 'unknown-method', detail: 'teller has no method ":deliver".' }],
      [200, 'sunshine'],
      [200, ['group', '!{"code":"made-up","message":""}']],
      [200, ['group', `!${JSON.stringify({ code: 'service-error', message: '', thrown: '~{"$":"Error"' })}`]],
      [404, { code: 'unknown-method', detail: 'It may have run by now.' }],
      [200, ['group', '=7']],
    ];
    const server = createServer((request, response) => {
      const [status, body] = request.url === '/ping' ? [200, 'abc'] : answers.shift()!;
      response.writeHead(status, { connection: 'close' }).end(JSON.stringify(body));
    });
    await once(server.listen(0, '127.0.0.1'), 'listening');
    onTestFinished(() => void server.close());
    const west = await caller();
    await west.bind('east', {
      id: 'abc',
      addresses: [`http://127.0.0.1:${(server.address() as AddressInfo).port}`],
    });
    expect(await west.teller.ask(EAST, 'note')).toEqual(refusal('unknown-method', /too old/));
    expect(await west.teller.ask(EAST, 'note')).toBe(7);
  });

  soak('travels over TLS, which with an authority is the only way for its token', async () => {
    const { ca, cert, key } = certificate();
    const [west, east] = await Promise.all([
      caller({ domainCa: ca, domainTokens: { https: TOKEN, tls: TOKEN, http: TOKEN } }),
      domain({ token: TOKEN, tls: { cert, key }, listen: ['tls://127.0.0.1:0', 'http://127.0.0.1:0'] }),
    ]);
    for (const scheme of ['https', 'tls', 'http']) await west.bind(scheme, east.at(scheme));
    expect(await west.teller.ask('teller@https', 'note', 0)).toBe(1);
    expect(await west.teller.ask('teller@tls', 'note', 0)).toBe(2);
    expect(await west.teller.ask('teller@http', 'note', 0)).toEqual(
      refusal('unknown-group', /only to https/),
    );
  });

  soak('may be part of a bootstrap, whose failure keeps the data only if the call left', async () => {
    const east = await domain();
    const source = (steps: string) =>
      `import { group } from 'lockstep/service'; export default class { async onStart() { ${steps} } }`;
    const binding = `await group('naming').createContext('domains'); await group('naming').bind('domains/east', ${JSON.stringify(east.at('tcp'))});`;
    const calling = `await group('${EAST}').note('hello');`;
    const [data, files] = [
      folder(),
      folder({ 'lost.ts': source(calling), 'shop.ts': source(binding + calling) }),
    ];
    await expect(caller({ data, services: [namingFile(), join(files, 'lost.ts')] })).rejects.toThrow(
      /Bind domains\/east/,
    );
    expect(existsSync(join(data, 'lost'))).toBe(false);
    const west = await caller({ data, services: [TELLER, namingFile(), join(files, 'shop.ts')] });
    expect(await east.teller.notes()).toEqual(['hello']);
    const late = join(folder({ 'late.ts': source(`${calling} throw new Error('No.');`) }), 'late.ts');
    await expect(west.node.createGroup(late)).rejects.toThrow(/No\./);
    expect(existsSync(join(data, 'late'))).toBe(true);
  });
});

describe('bad input', () => {
  test('from another domain never reaches the log', async () => {
    const east = await domain();
    const post = async (body: unknown, headers: object = { 'lockstep-data': east.id }) => {
      const text = typeof body === 'string' ? body : JSON.stringify(body);
      return (await http(`${east.node.url}/call/teller/:deliver`, { body: text, headers })).json;
    };
    const call = ['call', 'shop/ab12@east', 2, ['shop/ab12#1'], 0, [1], 'note', false, ['once']];
    const probe = ['probe', 'shop/ab12@east', 2, ['shop/ab12#1'], 'It waits'];
    const wrong: unknown[][] = [
      ['reply', 'genesis', null],
      ['shop/ab12', 'shop@east', 'shop/ab12@', 'a/b/ab12@east', 7],
      [0, -1, 1.5, '2', 2 ** 53],
      [null, ['shop'], [7], Array(258).fill('shop/ab12#1')],
      [2, -1, null],
      [null, [0], ['1'], Array(40_000).fill(1)],
      [':fetch', ':events', 'm'.repeat(256), '\ud800', 7],
      [0, null],
      [{}, 'text', null],
    ];
    const bodies = [
      ...wrong.flatMap((values, index) => values.map((value) => (call as unknown[]).with(index, value))),
      ...[
        '',
        '{}',
        '[',
        call.slice(0, -1),
        [...call, 0],
        probe.with(3, []),
        probe.with(4, 7),
        probe.with(1, 'shop/ab12'),
      ],
      [...call.slice(0, 7), true, [{ $: 'made-up', v: 0 }]],
      JSON.stringify(call).replace('["once"]', '['.repeat(50_000) + ']'.repeat(50_000)),
    ];
    const before = east.position();
    for (const body of bodies) expect(await post(body)).toMatchObject({ code: 'bad-request' });
    expect(await post(call.with(8, ['x'.repeat(MAX_ARGUMENTS_LENGTH)]))).toMatchObject({ code: 'too-large' });
    expect(await post(call, {})).toMatchObject({ code: 'bad-request' });
    expect(await post(call, { 'lockstep-data': 'other' })).toMatchObject({ code: 'unavailable' });
    expect(east.position()).toBe(before);
    expect([await post(call), await post(call), await post(probe)]).toEqual([
      ['group', '=1'],
      ['group', '=1'],
      ['group', '=null'],
    ]);
    if (!SOAK) return;
    // Of calls that follow a lost one, only the first enters the log.
    await east.teller.notes(); // The probe is answered before it is stored.
    const position = east.position();
    const strays = await Promise.all(
      numbers(20).map((each) => post(call.with(2, 21 + each).with(4, 20 + each))),
    );
    expect(strays.map(({ code }) => code)).toEqual(Array(20).fill('unavailable'));
    expect(east.position() - position).toBe(1);
    // The call before it never comes, so the log has to judge.
    expect(await post(call.with(2, 9).with(4, 8))).toMatchObject({
      detail: expect.stringMatching(/has not arrived/),
    });
  });

  test('in options stops the start, and shows no token', async () => {
    const start = (options: object) => startNode({ services: [TELLER], data: folder(), ...options });
    await expect(start({ allowDomains: 'yes' })).rejects.toThrow(/true or false/);
    await expect(start({ domainTokens: TOKEN })).rejects.toThrow(/must be an object/);
    await expect(start({ domainTokens: { east: 'short' } })).rejects.toThrow(/domain "east" is too short/);
    await expect(start({ domainTokens: { east: undefined } })).rejects.toThrow(/is empty/);
    await expect(start({ domainTokens: { 'a b': TOKEN } })).rejects.toThrow(/no domain can have/);
    await expect(start({ domainCa: 'text' })).rejects.toThrow(/other domains' authority/);
  });

  soak.each([[TOKEN], [`east=${TOKEN}`]])('in the flag %s shows no token', async (value) => {
    const { code, output } = await lockstep(['run', TELLER, '--domain-token-file', value], folder());
    expect([code === 0, output.includes('--domain-token-file'), output.includes(TOKEN)]).toEqual([
      false,
      true,
      false,
    ]);
  });
});

soak('calls run once and in order though the caller and the callee are killed', async () => {
  const [root, port] = [folder({ token: TOKEN }), await freePort()];
  const common = (name: string) => [TELLER, '--data', join(root, name)];
  const [token, naming, address] = [join(root, 'token'), namingFile(), `tcp://127.0.0.1:${port}`];
  const startEast = () =>
    serve([...common('east'), '--allow-domains', '--token-file', token, '--listen', address]);
  const startWest = () => serve([naming, ...common('west'), '--domain-token-file', `east=${token}`]);
  let [west, east] = await Promise.all([startWest(), startEast()]);
  await bind(clientOf(west.url), 'east', { id: await idOf(east.url), addresses: [address] });
  await clientOf(west.url).group('teller').begin(EAST, 'hold', 0);
  let sent = 1;
  for (let round = 0; round < 6; round++) {
    await clientOf(west.url).group('teller').send(EAST, sent, 500);
    const callee = clientOf(east.url, TOKEN).group('teller');
    await expect.poll(async () => ((await callee.notes()) as unknown[]).length).toBeGreaterThan(sent);
    sent += 500;
    await (round % 2 === 0 ? east : west).stop('SIGKILL');
    if (round % 2 === 0) east = await startEast();
    else west = await startWest();
  }
  const teller = clientOf(west.url).group('teller');
  await teller.ask(EAST, 'release');
  expect(await teller.ask(EAST, 'notes')).toEqual(numbers(sent));
  await expect.poll(() => teller.outcomes()).toEqual(['released']);
});

describeWithEtcd('with clusters', () => {
  test('a node on its own and a cluster call each other, and back', async () => {
    const etcd = await ownEtcd();
    const [west, east] = await Promise.all([caller(), caller({ cluster: { etcd: etcd.urls, node: 'a' } })]);
    await Promise.all([west.bind('east', east.at('http')), east.bind('west', west.at('tcp'))]);
    expect(await west.teller.ask(EAST, 'ask', 'teller@west', 'echo', 'back')).toBe('back');
    expect(await west.teller.ask('bank@east', 'note')).toEqual(refusal('unknown-group', /In east/));
    expect(await east.teller.ask('teller@north', 'note')).toEqual(
      refusal('unknown-group', /Bind domains\/north/),
    );
    const both = [
      await west.teller.cross(EAST, 'teller@west'),
      ...((await east.teller.outcomes()) as unknown[]),
    ];
    expect(both).toEqual(expect.arrayContaining(['through', refusal('deadlock', /Deadlock/)]));
    await east.node.close();
  });

  soak('calls between two run once and in order though each loses its leader', async () => {
    const etcd = await ownEtcd();
    const names = ['a', 'b', 'c'];
    const west = processCluster(etcd, [TELLER, namingFile()]);
    const east = processCluster(etcd, [TELLER, '--allow-domains']);
    for (const cluster of [west, east]) await cluster.start(...names);
    const [client, callee] = [
      west.client({ timeoutMs: 120_000 }),
      east.client({ timeoutMs: 120_000 }).group('teller'),
    ];
    await bind(client, 'east', { id: await idOf(east.url('a')), addresses: names.map(east.url) });
    const teller = client.group('teller');
    await teller.begin(EAST, 'hold', 0);
    let sent = 1;
    for (const cluster of [east, west, east, west]) {
      const { leader } = (await cluster.status('a')).groups.teller;
      await teller.send(EAST, sent, 1000);
      await expect.poll(async () => ((await callee.notes()) as unknown[]).length).toBeGreaterThan(sent);
      await cluster.stop(leader, 'SIGKILL');
      await teller.send(EAST, sent + 1000, 100);
      sent += 1100;
      await expect.poll(() => callee.notes(), { timeout: 60_000, interval: 200 }).toEqual(numbers(sent));
      await cluster.start(leader);
    }
    await teller.ask(EAST, 'release');
    expect(await teller.ask(EAST, 'notes')).toEqual(numbers(sent));
    await expect.poll(() => teller.outcomes()).toEqual(['released']);
  });
});
