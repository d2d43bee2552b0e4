import { join } from 'node:path';
import { afterEach, expect, onTestFinished, test, vi } from 'vitest';
import { connect } from '../../dist/client.js';
import { pemIn, readSecret } from '../../src/cli/secrets.js';
import { certificate, certificateFiles } from '../support/certificates.js';
import { folder } from '../support/files.js';
import { lockstep, serve } from '../support/process.js';

const [TOKEN, ADMIN] = ['caller-5ecre7-0123456789', 'admin-5ecre7-0123456789'];
const utf16 = (text: string) => Buffer.from(`\uFEFF${text}`, 'utf16le');
const fileOf = (content: string | Uint8Array) => join(folder({ file: content }), 'file');
afterEach(() => void vi.unstubAllEnvs());

test.each([
  ['a last line break', 'one\ntwo\n'],
  ['a byte-order mark and CRLF', '\uFEFFone\r\ntwo\r\n\r\n'],
  ['UTF-16', utf16('one\r\ntwo\r\n')],
  ['UTF-16 and no byte-order mark', Buffer.from('one\r\ntwo', 'utf16le')],
  ['big-endian UTF-16', utf16('one\r\ntwo').swap16()],
])('a secret is read from a file with %s, which comes before the variable', (_, content) => {
  vi.stubEnv('A_SECRET', 'other');
  expect(readSecret('secret-file', fileOf(content), 'A_SECRET')).toBe('one\ntwo');
  expect(process.env.A_SECRET).toBeUndefined();
});

test('a secret that cannot be read gets the cause, and never the value of its flag', () => {
  const read = (file?: string) => () => readSecret('secret-file', file, 'A_SECRET');
  expect(read()()).toBeUndefined();
  expect(read(TOKEN)).toThrow(/^(?!.*5ecre7).*--secret-file: there is no such file/);
  expect(read(folder())).toThrow('it is a folder');
  expect(read(fileOf('\n'))).toThrow('is empty');
  for (const bytes of [Buffer.from(`${TOKEN}é`, 'latin1'), Buffer.from(`${TOKEN}\0`)])
    expect(read(fileOf(bytes))).toThrow(/^(?!.*5ecre7).*Save it as UTF-8/);
  vi.stubEnv('A_SECRET', '');
  expect(read()).toThrow('A_SECRET is set, but empty');
  expect(() => pemIn('--ca', fileOf(Uint8Array.of(0x30, 0x82, 1)))).toThrow('is not PEM');
  expect(pemIn('--ca', fileOf(utf16(certificate().ca.replaceAll('\n', '\r\n'))))).toBe(certificate().ca);
});

test('run serves HTTPS beyond loopback, keeps its tokens from effects, and is managed with --ca and a token', async () => {
  const { cert, key, ca } = certificateFiles();
  const cwd = folder({
    'spy.ts': "import { names } from './names.js'; export default class { look() { return names(); } }",
    'names.ts':
      "'use effects'; export const names = async () => Object.keys(process.env).filter((name) => /^LOCKSTEP_.*TOKEN/.test(name));",
    token: utf16(`${TOKEN}\r\n`),
  });
  vi.stubEnv('LOCKSTEP_ADMIN_TOKEN', ADMIN);
  const flags = ['--host', '0.0.0.0', '--token-file', 'token', '--tls-cert', cert, '--tls-key', key];
  const node = await serve(['spy.ts', '--replicas', '1', ...flags], cwd);
  const url = node.url.replace('0.0.0.0', '127.0.0.1');
  const client = connect(url, { token: TOKEN, ca: certificate().ca });
  onTestFinished(() => client.close());
  expect(await client.group('spy').look()).toEqual([]);

  const remote = (...args: string[]) => lockstep(['member', 'add', 'spy', '--url', url, ...args], cwd);
  const results = await Promise.all([
    remote('--ca', ca),
    remote('--ca', ca, '--token-file', 'token'),
    remote(),
  ]);
  expect(results).toEqual([
    { code: 0, output: expect.stringContaining('r2') },
    { code: 1, output: expect.stringContaining("this is a caller's") },
    { code: 1, output: expect.stringContaining('give its authority with --ca') },
  ]);
  expect(node.output + JSON.stringify(results)).not.toMatch(/5ecre7|without TLS/);
});
