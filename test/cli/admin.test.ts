import { renameSync, writeFileSync } from 'node:fs';
import type { RequestListener } from 'node:http';
import { join } from 'node:path';
import { expect, test, vi } from 'vitest';
import { impostor, inProcess } from '../support/command.js';
import { folder } from '../support/files.js';
import { CLI, http, launch, serve } from '../support/process.js';

const counter = (step: string, imports = '') =>
  `${imports}\nexport default class { n = 0; add() { return (this.n += ${step}); } }`;

async function command(url: string, line: string, ...more: string[]) {
  const { code, output } = await inProcess([...line.split(' '), ...more, '--url', url]);
  return [code, output] as const;
}

test('the commands manage a running node, which upgrades on each save', async () => {
  const cwd = folder({
    'a.ts': counter('step()', "import { step } from './lib/step.js';"),
    'lib/step.ts': 'export function step() { return 1; }',
    'b.ts': counter('1'),
    'b2.ts': counter('10'),
  });
  const flags = '--watch --style cold-passive --set replicas=1 --set retention.keepMs=77000'.split(' ');
  const node = await serve(['a.ts', ...flags], cwd);
  const add = async (group: string) => (await http(`${node.url}/call/${group}/add`)).json;
  const follower = launch([
    CLI,
    'events',
    '--follow',
    '--kind',
    'upgraded',
    '--group',
    'a',
    '--url',
    node.url,
  ]);

  for (const [line, code, text, file] of [
    ['group show a', 0, /^a: cold-passive, serving.*\n {2}r1: live.*primary[^]*keepMs=77000 \(creation\)/],
    ['group create --name c --set replicas=1', 0, /^Created c\.$/, 'b.ts'],
    [
      'group set c style=semi-active retention.maxKeys=5',
      0,
      /^style=semi-active \(live\)\nretention.maxKeys=5 \(live\)$/,
    ],
    ['group set c retention.maxKeys=', 0, /^retention.maxKeys=2000000 \(default\)$/],
    ['member add c --donor r1 --json', 0, /^{"added":"r2"}$/],
    ['member primary c r2', 0, /^r2 is the primary of c/],
    ['member remove c r1', 0, /^Removed r1/],
    ['member migrate c r2', 0, /^r3 has taken the place of r2/],
    ['member remove c R3', 1, /no member "R3"\. Did you mean r3\? Its members are: r3/],
    ['events --group A', 1, /no group "A"\. Did you mean a\?/],
    ['member remove c ..', 1, /no member "\.\."/],
    ['member remove c \u009b2J --json', 1, /^{"code":"unknown-member","outcome":"not-executed".*\\u009b2J/],
    ['upgrade', 1, /no group "b2"/, 'b2.ts'],
    ['upgrade --group c', 0, /^Upgraded c to .*b2.ts at position \d+/, 'b2.ts'],
    ['upgrade --group c', 0, /runs this code already/, 'b2.ts'],
    ['upgrade --group c', 1, /no such file/, 'none.ts'],
    ['events --group c', 0, /Z c view: \S+ semi-active on r1, r2, primary r2\n[^]*c upgraded: at position/],
    ['group delete c', 2, /Add --yes/],
    ['group delete c --yes', 0, /^Deleted c/],
    ['events --group c --kind upgraded', 0, /c upgraded/],
    ['group show c', 1, /no group "c"/],
    ['group show --json', 0, /^{"groups":{"a":{/],
  ] as const) {
    const result = await command(node.url, line, ...(file ? [join(cwd, file)] : []));
    expect(result, line).toEqual([code, expect.stringMatching(text)]);
  }

  const save = (name: string, text: string | Uint8Array) => {
    writeFileSync(join(cwd, 'saving'), text);
    renameSync(join(cwd, 'saving'), join(cwd, name));
  };
  const upgrades = () => node.output.match(/a: Upgraded/g)?.length;
  for (const step of [2, 3, 4]) save('lib/step.ts', `export function step() { return ${step}; }`);
  await expect.poll(upgrades).toBe(1);
  expect(await add('a')).toBe(4);
  const imports = "\ufeffimport { step } from './lib/next.js';";
  writeFileSync(join(cwd, 'a.ts'), counter('step()', imports), 'utf16le');
  await node.printed(/(not applied.*a\.ts:1:.*next\.js)/);
  expect(await add('a')).toBe(8);
  save('lib/next.ts', 'export function step() { return 100; }');
  await expect.poll(upgrades).toBe(2);
  expect(await add('a')).toBe(108);

  await follower.printed(/(a upgraded.*\n.*a upgraded)/);
  expect(follower.output.trim().split('\n')).toHaveLength(2);
  await follower.stop('SIGTERM');
  expect(await node.stop('SIGTERM')).toBe(0);
});

test('a wrong command is told why, and sends nothing', async () => {
  const requests = vi.fn<RequestListener>((_, response) => response.end());
  const url = await impostor(requests);
  for (const [line, text] of [
    ['group constructor', 'one of create, delete, show, set, not "constructor"'],
    ['group set a', 'lockstep group set GROUP NAME=VALUE...'],
    ['group set a replicas', 'name=value'],
    ['group set a replicas=many', 'replicas must be a whole number'],
    ['group set a __proto__=1', '__proto__ is not an option'],
    ['group set a retention.keep=', 'retention.keep is not an option'],
    ['group set a style=active style=voting', 'given twice'],
    ['member remove a ', 'lockstep member remove GROUP ID'],
    ['member remove a r1 --donor r2', '"--donor" is not an option'],
    ['events --kind faults', '--kind takes one of fault,'],
    ['events --kind faults', 'Did you mean fault?'],
    ['group shwo', 'Did you mean show?'],
  ]) {
    expect(await command(url, line), line).toEqual([2, expect.stringContaining(text)]);
  }
  expect(await command(url.slice(7), 'group show')).toEqual([2, expect.stringContaining('an address like')]);
  for (const name of ['upgrade', 'group', 'member', 'events'])
    expect(await command(url, `${name} --help`)).toEqual([
      0,
      expect.stringContaining(`Example:\n  lockstep ${name}`),
    ]);
  expect(requests).not.toHaveBeenCalled();
});

test('with no answer, a read has failed and a change is in doubt', async () => {
  const [broken, other] = await Promise.all([
    impostor((request) => request.destroy()),
    impostor((_, response) => response.end('<html>')),
  ]);
  expect(await command(broken, 'group show')).toEqual([
    1,
    expect.stringContaining(`No node answers at ${broken}`),
  ]);
  expect(await command(broken, 'member add a')).toEqual([3, expect.stringContaining('may or may not')]);
  expect(await command(other, 'events')).toEqual([1, expect.stringContaining('not to be a Lockstep node')]);
});

test('the login in an address goes to the proxy, and into no message', async () => {
  const proxy = await impostor(({ headers }, response) => response.writeHead(401).end(headers.authorization));
  const [, output] = await command(proxy.replace('//', '//ann:sesame@'), 'group show');
  expect(output).toContain(`${proxy} seems not to be`);
  expect(output).toContain(btoa('ann:sesame'));
  const [code, refusal] = await command('http://ann:se/same@localhost', 'group show');
  expect([code, refusal]).toEqual([2, expect.stringContaining('not "http://localhost"')]);
});

test('a follower outlasts a broken connection and a proxy that has lost the node, and tells of a restart and a gap', async () => {
  const event = { id: 1, at: 0, group: 'a', kind: 'failed', text: 'one\n\u001b[2Jline' };
  const pages = [
    { run: 'x', next: 7, events: [] },
    undefined,
    undefined,
    { run: 'y', restarted: true, missed: 2, next: 1, events: [event] },
  ];
  const asked: string[] = [];
  const url = await impostor((request, response) => {
    const page = pages[asked.push(request.url!) - 1];
    if (page) response.setHeader('content-type', 'application/json').end(JSON.stringify(page));
    else if (asked.length === 2) request.destroy();
    else if (asked.length === 3) response.writeHead(502).end('Bad Gateway');
    else response.end('the end');
  });
  const [code, output] = await command(url, 'events --follow');
  expect([code, output]).toEqual([
    1,
    expect.stringMatching(
      /stopped answering.*\n.*restarted.*\n.*up to 2 events.*\n.*a failed: one\\n\\u001b\[2Jline\n/,
    ),
  ]);
  expect(asked.slice(1).map((path) => /after=\d+&run=\w/.exec(path)?.[0])).toEqual([
    'after=7&run=x',
    'after=7&run=x',
    'after=7&run=x',
    'after=1&run=y',
  ]);
});
