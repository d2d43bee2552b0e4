import { readFileSync } from 'node:fs';
import { homedir } from 'node:os';
import { join } from 'node:path';
import fc from 'fast-check';
import { afterAll, expect, test, vi } from 'vitest';
import { PROPERTY_NAMES } from '../../src/base/properties.js';
import { etcdOptionsOf } from '../../src/cli/cluster-flags.js';
import { parseJson } from '../../src/cli/config/json.js';
import { loadConfig } from '../../src/cli/config/load.js';
import { OPTIONS, targetOf } from '../../src/cli/config/schema.js';
import { describe, usageOf } from '../../src/cli/config/show.js';
import { runCommand } from '../../src/cli/run.js';
import { CLUSTER_OPTIONS } from '../../src/node/cluster/options.js';
import { NODE_OPTIONS, settingsOf } from '../../src/node/options.js';
import { certificate } from '../support/certificates.js';
import { folder, ROOT } from '../support/files.js';
import { http, launch, CLI, lockstep, statusOf } from '../support/process.js';

const [TOKEN, OTHER] = ['caller-5ecre7-0123456789', 'other-5ecre7-0123456789'];
const COUNTER = 'export default class { n = 0; add() { return ++this.n; } }';
const ETCD = 'https://127.0.0.1:2379';
const utf16 = (text: string) => Buffer.from(`\uFEFF${text}`, 'utf16le');
const { cert, key, ca } = certificate();
const FILES = { token: TOKEN, other: OTHER, short: 'abc', cert, key, ca };
const shared = folder(FILES, afterAll);
const manual = readFileSync(join(ROOT, 'docs/configuration.md'), 'utf8');

type Sources = { flags?: string; env?: Record<string, string>; file?: string | Uint8Array | object };

/** `@` in flags and variables is a folder with FILES, which also lie beside the config file. */
function load({ flags = '', env = {}, file }: Sources) {
  const content = typeof file === 'string' || file instanceof Uint8Array ? file : JSON.stringify(file);
  const root = file === undefined ? shared : folder({ ...FILES, 'c.json': content });
  const placed = (text: string) => text.replace(/(?<=^|=)@/g, `${root}/`);
  const args = [...flags.split(' ').filter(Boolean), ...(file === undefined ? [] : ['--config', '@c.json'])];
  const variables = Object.fromEntries(Object.entries(env).map(([name, text]) => [name, placed(text)]));
  return { ...loadConfig(args.map(placed), variables), root, variables };
}

test("the manual's table, and the help, have every option as the schema has it", () => {
  const rows = [...manual.matchAll(/^\|(.*\| `LOCKSTEP_.*)\|$/gm)].map(([, row]) =>
    row.split('|').map((cell) => cell.trim().replaceAll('`', '')),
  );
  expect(rows).toEqual(
    OPTIONS.map((each) => [each.key, usageOf(each), each.variable, String(each.byDefault ?? ''), each.help]),
  );
  expect(OPTIONS.filter((each) => !runCommand.help.includes(usageOf(each)))).toEqual([]);
});

test("the schema has each of startNode's options that is data, under the same name", () => {
  const targets = OPTIONS.filter(({ section }) => section !== 'command').map((each) =>
    targetOf(each).split('.'),
  );
  const code = ['protocols', 'interceptors', 'report', 'signal'];
  expect(new Set([...targets.map(([name]) => name), ...code])).toEqual(
    new Set([...NODE_OPTIONS, ...PROPERTY_NAMES]),
  );
  expect(new Set(targets.filter(([name]) => name === 'cluster').map(([, name]) => name))).toEqual(
    new Set(CLUSTER_OPTIONS),
  );
});

test('all options together give the same node from flags, from variables and from a file', () => {
  const texts = {
    host: '127.0.0.1',
    listen: 'tcp://127.0.0.1:1',
    allowOrigins: 'http://localhost:1',
    adminTokenFile: `${shared}/other`,
    'cluster.etcd': ETCD,
    replicas: 5,
    minReplicas: 2,
  };
  const [flags, env, file] = [[], {}, {}] as [string[], Record<string, string>, Record<string, unknown>];
  for (const { key: name, kind, flag, variable, list, choices } of OPTIONS) {
    const path = join(shared, { pem: /cert$|key$/.exec(name)?.[0] ?? 'ca', path: 'a.ts' }[kind] ?? 'token');
    const value = texts[name] ?? choices?.[1] ?? { switch: true, number: 1000, text: 'x' }[kind] ?? path;
    env[variable] = kind === 'secrets' ? `east=${value}` : String(value);
    file[name] = kind === 'secrets' ? { east: value } : list ? [value] : value;
    flags.push(list === 'operands' ? value : kind === 'switch' ? `--${flag}` : `--${flag}=${env[variable]}`);
  }
  const [first, ...others] = [loadConfig(flags, {}), load({ env }), load({ file })].map(
    ({ node, command }) => ({ node, command }),
  );
  expect(others).toEqual([first, first]);
  expect(first).toMatchObject({
    command: { watch: true, logLevel: 'info', logFormat: 'plain', plugins: [join(shared, 'a.ts')] },
    node: {
      ...{ token: TOKEN, adminToken: OTHER, domainTokens: { east: TOKEN }, tls: { cert, key } },
      ...{ style: 'voting', retention: { maxKeys: 1000 }, trustReplay: true },
      cluster: { etcd: [ETCD], etcdPassword: TOKEN, peerTls: { ca, cert, key }, peerTimeoutMs: 1000 },
    },
  });
});

test('flags beat variables, those beat the file, and what nobody sets is left to the service', () => {
  const { node, command, root } = load({
    flags: '--port 1 --no-watch --set style= --set retention.maxKeys=7 --domain-token-file east=@other',
    env: {
      LOCKSTEP_PORT: 'not even a number',
      LOCKSTEP_REPLICAS: '2\r',
      LOCKSTEP_DATA: '',
      LOCKSTEP_LISTEN: 'tcp://127.0.0.1:1, tcp://127.0.0.1:2',
      LOCKSTEP_TOKEN: OTHER,
    },
    file: {
      ...{
        port: 3,
        replicas: 3,
        watch: true,
        style: 'voting',
        data: 'state',
        host: null,
        tokenFile: 'missing',
      },
      ...{
        services: ['../a.ts', '/b.ts', '~/c.ts'],
        listen: ['tcp://127.0.0.1:3'],
        retention: { keepMs: 9 },
      },
      domainTokenFiles: { east: 'token', west: 'token' },
    },
  });
  expect(command.watch).toBe(false);
  expect(node).toEqual({
    ...{ port: 1, host: 'localhost', replicas: 2, token: OTHER, data: join(root, 'state') },
    services: [join(root, '../a.ts'), '/b.ts', join(homedir(), 'c.ts')],
    listen: ['tcp://127.0.0.1:1', 'tcp://127.0.0.1:2'],
    retention: { keepMs: 9, maxKeys: 7 },
    domainTokens: { east: OTHER, west: TOKEN },
  });
});

test.each<[Sources, string | RegExp]>([
  [{ flags: '--style votng' }, /^--style: style must be one of active, .*"votng". Did you mean voting\?$/],
  [
    { flags: '--set replics=1' },
    /^--set: replics is not an option. Did you mean replicas\? There are: style/,
  ],
  [{ flags: '--log-level wran' }, '--log-level can\'t be "wran". Did you mean warn? There are: debug, info'],
  [{ flags: '--watch --no-watch' }, 'not both'],
  [{ flags: '--json' }, '--log-format json'],
  [{ flags: '--config @nowhere' }, /config file .*nowhere: there is no such file\.$/],
  [{ flags: '--tls-key @key' }, '--tls-key and --tls-cert go together'],
  [{ flags: `--token=${TOKEN}` }, 'Did you mean --token-file?'],
  [
    { flags: '--tls-cert @ca', env: { LOCKSTEP_TLS_KEY: '@key' } },
    '--tls-cert, LOCKSTEP_TLS_KEY: The TLS key',
  ],
  [{ env: { LOCKSTEP_PORT: '80a' } }, 'LOCKSTEP_PORT takes a whole number, not "80a".'],
  [{ env: { LOCKSTEP_PORT: '70000' } }, 'LOCKSTEP_PORT: The port must be a whole number from 0 to 65535'],
  [{ env: { LOCKSTEP_WATCH: 'maybe' } }, 'LOCKSTEP_WATCH takes true or false'],
  [{ env: { LOCKSTEP_NODE: 'a' } }, 'LOCKSTEP_NODE is for a node of a cluster, so give LOCKSTEP_ETCD too.'],
  [{ env: { LOCKSTEP_ETCD: '' } }, 'LOCKSTEP_ETCD is set, but empty'],
  [{ env: { LOCKSTEP_ETCD: `http://root:${TOKEN}@etcd` } }, /^LOCKSTEP_ETCD: .* can't hold credentials/],
  [{ env: { LOCKSTEP_TOKEN: ' ' } }, 'LOCKSTEP_TOKEN is set, but empty'],
  [{ env: { LOCKSTEP_TOKEN_FILE: '' } }, 'LOCKSTEP_TOKEN_FILE is set, but empty'],
  [{ env: { LOCKSTEP_TOKEN_FILE: TOKEN } }, 'the file of LOCKSTEP_TOKEN_FILE: there is no such file'],
  [{ env: { LOCKSTEP_TOKEN: `"${TOKEN}"` } }, /^LOCKSTEP_TOKEN: The callers' token is in quotes/],
  [{ env: { LOCKSTEP_DOMAIN_TOKENS: TOKEN } }, 'LOCKSTEP_DOMAIN_TOKENS takes NAME=TOKEN'],
  [
    { file: '{\n/* a\nb */ "prot": 1 }' },
    /c.json:3: "prot" is not an option. Did you mean port\? There are: serv/,
  ],
  [{ file: { etcd: [ETCD] } }, 'Did you mean cluster.etcd?'],
  [{ file: { 'log-level': 'warn' } }, 'Did you mean logLevel?'],
  [
    { file: { cluster: { peerTls: { crt: 'a' } } } },
    'Did you mean cluster.peerTls.cert? There are: ca, cert, key.',
  ],
  [{ file: '{ "__proto__": {} }' }, '"__proto__" is not an option'],
  [{ file: '{"retention": {\r\n"keepMs": 0}}' }, 'c.json:2: retention.keepMs must be a whole number above 0'],
  [{ file: { port: '80' } }, /^port \(.*c.json:1\) takes a whole number, not "80". Leave out the quotes.$/],
  [{ file: { services: 'a.ts' } }, 'takes a list of texts, like ["FILE"].'],
  [{ file: { services: ['a.ts', 'b/a.js'] } }, /c.json:1: .* would both be the group a/],
  [{ file: { tls: true } }, 'takes an object'],
  [{ file: { data: '' } }, 'is empty'],
  [
    { file: { token: TOKEN } },
    'token is a secret, which this file must not hold. Name its file with tokenFile',
  ],
  [{ file: { tokenFile: TOKEN } }, /the file of tokenFile \(.*c.json:1\): there is no such file/],
  [{ file: { tokenFile: 'short' } }, "c.json:1: The callers' token is too short"],
  [{ file: { tls: { cert, key } } }, 'takes the path of a PEM file, not what it holds.'],
  [{ file: { cluster: { etcd: [ETCD], node: 'a b' } } }, "c.json:1: A node's name has"],
  [{ file: '{ "port": 1,\n"port": 2 }' }, /c.json:2\) is given twice: at .*c.json:1 too/],
  [{ file: '{ "port": 1\n"data": "a" }' }, 'c.json:2: This is not JSON. A comma or } is missing'],
  [{ file: `{ "data": ${TOKEN} }` }, 'A value is expected'],
  [{ file: '{ port: 1 }' }, 'A name in double quotes'],
  [{ file: '{ “port”: 1 }' }, 'straight double quotes'],
  [{ file: '{ "data": "C:\\data" }' }, 'write a backslash as \\\\'],
  [{ file: '{ "data": "C:\\temp" }' }, 'has a control character'],
  [{ file: '{ "port": 1 ' }, 'ends too soon'],
  [{ file: '{} {}' }, 'nothing may follow'],
  [{ file: '['.repeat(100_000) }, 'nested so deeply'],
  [{ file: '// nothing' }, 'is empty'],
  [{ file: '[]' }, 'must hold an object'],
  [{ file: Buffer.from('{\n"data": "café" }', 'latin1') }, 'c.json:2: The file is not valid UTF-8'],
  [{ file: Buffer.from('{\0}\0', 'utf16le') }, 'is UTF-32, or not text. Save it as UTF-8'],
])('mistake %# is named with its source, and shows no secret: %s', (sources, message) => {
  expect(() => load(sources)).toThrow(message);
  expect(() => load(sources)).toThrow(/^(?![^]*(5ecre7|PRIVATE KEY))/);
});

test.each([
  [{ replica: 1 }, '"replica" is not an option. Did you mean replicas? There are: services'],
  [{ style: 'warm' }, 'Did you mean warm-passive?'],
  [{ retention: { maxKey: 1 } }, 'Did you mean maxKeys?'],
])('startNode suggests what was meant by %j', (options, message) => {
  expect(() => settingsOf({ services: ['a.ts'], ...options } as never)).toThrow(message);
});

test('a config file is read however it was saved', () => {
  const text = '// é\n{\n  "data": "é //x", /* 1 */\n  "listen": ["tcp://127.0.0.1:1",],\n}\n';
  const crlf = text.replaceAll('\n', '\r\n');
  for (const file of [
    text,
    `\uFEFF${crlf}`,
    text.replaceAll('\n', '\r'),
    utf16(crlf),
    utf16(text).swap16(),
  ]) {
    const { node, root } = load({ file });
    expect(node).toMatchObject({ data: join(root, 'é /x'), listen: ['tcp://127.0.0.1:1'] });
  }
});

test('any JSON is read as JSON.parse reads it', () => {
  const plain = (value) =>
    Array.isArray(value)
      ? value.map(plain)
      : value?.members
        ? Object.fromEntries(value.members.map((member) => [member.name, plain(member.value)]))
        : value;
  fc.assert(
    fc.property(fc.json({ maxDepth: 4, stringUnit: 'binary' }), (text) => {
      expect(JSON.stringify(plain(parseJson(text, 'a')))).toBe(JSON.stringify(JSON.parse(text)));
    }),
  );
});

test("others' variables are passed over, and a slip gets a warning", () => {
  const { node, warnings } = load({
    env: {
      LOCKSTEP_PORT: 'tcp://10.0.0.1:7400',
      LOCKSTEP_PORT_7400_TCP_ADDR: '10.0.0.1',
      LOCKSTEP_SERVICE_HOST: '10.0.0.1',
      LOCKSTEP_SERVICE_PORT_HTTP: '7400',
      LOCKSTEP_ETCD_PORT: 'tcp://10.0.0.2:2379',
      LOCKSTEP_ETCD_PASSWORD: '',
      LOCKSTEP_SEED: '1',
      LOCKSTEP_TOKN: TOKEN,
      LOCKSTEP_CLUSTER_NODE: 'a',
      LOCKSTEP_MINE: 'a',
      LOCKSTEP_ADMIN_TOKEN: TOKEN,
      LOCKSTEP_ADMIN_TOKEN_FILE: '@other',
    },
  });
  expect(node).toEqual({ services: [], data: '.lockstep', host: 'localhost', port: 7400, adminToken: TOKEN });
  expect(warnings).toEqual([
    'LOCKSTEP_TOKN is not an option, and is ignored. Did you mean LOCKSTEP_TOKEN?',
    'LOCKSTEP_CLUSTER_NODE is not an option, and is ignored. Did you mean LOCKSTEP_NODE?',
    'LOCKSTEP_MINE is not an option, and is ignored.',
    'LOCKSTEP_ADMIN_TOKEN_FILE is ignored, since LOCKSTEP_ADMIN_TOKEN is set.',
  ]);
});

test('--no-config leaves only the flags and the secrets', () => {
  const env = {
    LOCKSTEP_CONFIG: '@nowhere',
    LOCKSTEP_STYLE: 'voting',
    LOCKSTEP_STYL: '',
    LOCKSTEP_TOKEN: TOKEN,
  };
  const { node, warnings, variables } = load({ flags: '--no-config', env });
  expect([node.style, node.token, warnings, 'LOCKSTEP_TOKEN' in variables]).toEqual([
    undefined,
    TOKEN,
    [],
    false,
  ]);
  expect(() => load({ env })).toThrow('nowhere');
});

test.each(['', '--json'])('--print-config %s gives each source, and no secret', (json) => {
  const config = load({
    flags: `--print-config ${json} --port 1 --listen lines://ann:${TOKEN}@localhost`,
    env: { LOCKSTEP_TOKEN: TOKEN, LOCKSTEP_DOMAIN_TOKENS: `east=${TOKEN}` },
    file: { adminTokenFile: 'other', tls: { cert: 'cert', key: 'key' } },
  });
  const text = describe(config);
  expect(text).not.toMatch(/5ecre7|BEGIN|cluster/);
  const rows = json
    ? Object.entries<{ value; source }>(JSON.parse(text).options).map(
        ([name, { value, source }]) => `${name} ${JSON.stringify(value)} ${source}`,
      )
    : text.replace(/ +/g, ' ').split('\n');
  expect(rows).toEqual(
    expect.arrayContaining([
      'port 1 --port',
      'data ".lockstep" default',
      'token "(hidden)" LOCKSTEP_TOKEN',
      `adminTokenFile "${config.root}/other" ${config.root}/c.json:1`,
      'replicas 3 default, unless the service sets it',
    ]),
  );
});

test("a command without a node takes etcd's flags and its password", () => {
  vi.stubEnv('LOCKSTEP_ETCD_PASSWORD', 'sesame');
  expect(
    etcdOptionsOf({ etcd: `${ETCD},${ETCD},`, 'etcd-user': 'ann', 'etcd-ca': join(shared, 'ca') }),
  ).toEqual({
    etcd: [ETCD, ETCD],
    etcdUser: 'ann',
    etcdPassword: 'sesame',
    etcdTls: { ca },
  });
});

test("a bare `lockstep run` serves the manual's file, and a later refusal says where the option came from", async () => {
  const example = /```jsonc\n(.*?)```/s.exec(manual)![1].replace('/var/lib/bank', 'my data');
  const root = folder({
    'new café/lockstep.config.json': utf16(example.replace('"logFormat": "json"', '"port": 0')),
    'new café/bank.ts': COUNTER,
  });
  const node = launch([CLI, 'run'], join(root, 'new café'));
  const url = await node.printed(/serving on (\S+),/);
  expect(await node.printed(/Dashboard: (.*)\n +Config file: lockstep.config.json\n/)).toBe(`${url}/admin/`);
  expect((await http(`${url}/call/bank/add`)).json).toBe(1);
  expect((await statusOf(url)).bank.style).toBe('semi-active');
  expect(await lockstep(['run', '--config', 'new café/lockstep.config.json'], root)).toEqual({
    code: 1,
    output: expect.stringMatching(/in use.*\n {2}data comes from new café.lockstep.config.json:4\.\n$/),
  });
});
