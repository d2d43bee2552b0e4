import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, beforeAll, expect, onTestFinished, test } from 'vitest';
import { type LockstepNode, startNode } from '../../src/index.js';
import { buildBundle } from '../../src/realm/bundle/build.js';
import { folder, project } from '../support/files.js';
import { http, serve } from '../support/process.js';
import { SOAK } from '../support/scale.js';
import { bytesIn, mock } from './support.js';

const ENVIRONMENT = {
  SHOP_API_KEY: 'sk/live+7f3a9 c1é',
  SHOP_DATABASE_URL: 'postgres://shop:p%40ss-9d2e41@db.invalid/shop',
  SHOP_REGION: 'north-by-west',
  SHOP_LICENCE: 'licence-55aa17',
  SHOP_UNREAD_TOKEN: 'unread-0b8c6e',
};
const FILES = {
  'shop.ts': `import { effect } from 'lockstep/service';
    import * as io from './lib/io.js';
    import { twice } from './old.cjs';
    import greet from './greet.js';
    const patient = effect(io.flaky, { retries: 5, retryDelayMs: 0 });
    export default class {
      static lockstep = { scheduling: 'concurrent' };
      #stop = new AbortController();
      #kept;
      async run(name, args = [], options = {}) {
        try { return await effect({ ...io, twice, greet }[name], options)(...args); }
        catch (error) { return { thrown: error, isType: error instanceof TypeError }; }
      }
      patient(failures) { return patient(failures); }
      abortable(url) { return this.run('wait', [url], { signal: this.#stop.signal }); }
      abort() { this.#stop.abort('enough'); }
      keep() { this.#kept = [effect(greet, { retries: 1 }), io.rich, ${SOAK ? 'effect(fetch, {})' : ''}]; }
      useKept() { return this.#kept[0]('kept'); }
      async remember(name) { this.#kept = await this.run(name); return this.#kept; }
      environment() { return process.env.SHOP_REGION; }
      ordinary() { return effect(async () => 1, {}); }
    }`,
  'greet.js': `// A comment may come first.\n'use strict';\n"use effects"\nexport default async (name) => 'hello ' + name;`,
  'old.cjs': `'use effects';
    const { currentEffect } = require('lockstep/service');
    const { basename } = require('node:path');
    exports.twice = async (n) => [2 * n, basename(__filename), currentEffect().attempt];`,
  'lib/note.txt': 'beside the module',
  'lib/io.ts': `'use effects';
    import { readFile } from 'node:fs/promises';
    import { createRequire } from 'node:module';
    import { env } from 'node:process';
    import { isMainThread } from 'node:worker_threads';
    import { currentEffect } from 'lockstep/service';
    import PQueue from 'p-queue';
    import native from 'fs-native-extensions';
    export interface Erased { readonly a: number }
    export async function surroundings() {
      const note = await readFile(new URL('note.txt', import.meta.url), 'utf8');
      return [note, await new PQueue().add(async () => 'ESM only'), typeof native.tryLock, isMainThread,
        typeof createRequire(import.meta.url)('decimal.js')];
    }
    export const rich = async (value: unknown) => [value, Buffer.from('hi')];
    export async function fail(): Promise<never> {
      throw Object.assign(new TypeError('no good', { cause: new Error('below') }), { code: 'E_NO', status: 402, retry() {} });
    }
    const keys: string[] = [];
    export async function flaky(failures: number, retryable = true) {
      await new Promise(setImmediate);
      const { attempt, idempotencyKey } = currentEffect();
      keys.push(idempotencyKey);
      if (attempt <= failures) throw Object.assign(new Error('attempt ' + attempt), { retryable });
      return [attempt, new Set(keys.splice(-attempt)).size];
    }
    export const unsendable = async () => ({ a: [() => 1] });
    export async function wait(url: string) { return (await fetch(url, { signal: currentEffect().signal })).text(); }
    export async function exit() { process.exit(3); }
    export const constant = [5].join();

    const spellings = (secret: string) => [secret, encodeURIComponent(secret), JSON.stringify({ secret }),
      String(new URLSearchParams({ secret })), ...['', 'a:', 'ab:', 'abc:'].map((user) => Buffer.from(user + secret).toString('base64'))];
    export async function leakInError() {
      const [key, url] = [process.env.SHOP_API_KEY!, new URL(env.SHOP_DATABASE_URL!)];
      throw Object.assign(new Error(\`\${process.env.SHOP_LICENCE} may not use \${url.password}, or \${decodeURIComponent(url.password)}\`,
        { cause: new AggregateError([new Error(['unread', '0b8c6e'].join('-'))]) }),
        { headers: new Map([[key, spellings(key)]]), byKey: { [key]: 1 }, raw: Buffer.from('Bearer ' + key), send() {} });
    }
    export async function leakInResult() {
      return { region: process.env.SHOP_REGION, echo: 'Bearer ' + process.env.SHOP_API_KEY, url: process.env.SHOP_DATABASE_URL };
    }
    export async function leakInCrash() {
      setImmediate(() => { throw new Error(process.env.SHOP_API_KEY); });
      await new Promise(() => {});
    }`,
};

let node: LockstepNode;
let cwd: string;
const texts: string[] = [];
const cleanUps: (() => void)[] = [];
const shop = () => node.group('shop');
const start = () =>
  startNode({
    ...{ services: [join(cwd, 'shop.ts')], data: join(cwd, 'data'), replicas: 1 },
    report: ({ text }) => texts.push(text),
  });

beforeAll(async () => {
  Object.assign(process.env, ENVIRONMENT);
  cwd = project(FILES, (cleanUp) => cleanUps.push(cleanUp));
  node = await start();
});
afterAll(async () => {
  await node.close();
  for (const name of Object.keys(ENVIRONMENT)) delete process.env[name];
  for (const cleanUp of cleanUps) cleanUp();
});

test('an effect is ordinary Node code on another thread, with its own place, packages and addons', async () => {
  expect(await shop().run('surroundings')).toEqual([
    'beside the module',
    'ESM only',
    'function',
    false,
    'function',
  ]);
  expect(await shop().run('twice', [21])).toEqual([42, 'old.cjs', 1]);
  expect(await shop().run('greet', ['ann'])).toBe('hello ann');
  const value = new Map([[1n, [new Date(5), -0, undefined]]]);
  expect(await shop().run('rich', [value])).toEqual([value, new Uint8Array([104, 105])]);
});

test('what an effect throws is thrown in the service, with the fields that can be sent, and its own lines', async () => {
  const { thrown } = await shop().run('fail');
  expect(thrown).toMatchObject({ name: 'TypeError', message: 'no good', code: 'E_NO', status: 402 });
  expect(thrown.cause.message).toBe('below');
  expect(thrown.stack).toContain(`${join(cwd, 'lib/io.ts')}:17:`);
  expect(await shop().run('fail')).toMatchObject({ isType: true });
});

test('an error is retried under one key, unless it says not to be', async () => {
  expect(await shop().patient(3)).toEqual([4, 1]);
  await expect(shop().patient(6)).rejects.toThrow('attempt 6');
  expect((await shop().run('flaky', [1, false], { retries: 3 })).thrown.message).toBe('attempt 1');
  expect((await shop().run('flaky', [1])).thrown.message).toBe('attempt 1');
});

test.each([
  ['unsendable', [], {}, 'The effect ran, but its result.a[0] is a function'],
  ['greet', ['é'], { maxResultBytes: 9 }, 'The effect ran, but its result is over the limit of 9 bytes.'],
  ['constant', [], {}, 'lib/io.ts exports no function named constant.'],
])('the effect %s is told what is wrong', async (name, args, options, message) => {
  expect((await shop().run(name, args, options)).thrown.message).toContain(message);
});

test('effect() refuses a function of the service', async () => {
  await expect(shop().ordinary()).rejects.toThrow("a module whose first statement is 'use effects'");
});

test("an abort reaches the effect's signal, and spares its neighbours", async () => {
  const server = await mock();
  const [aborted, other] = [shop().abortable(`${server.url}/a`), shop().run('wait', [`${server.url}/b`])];
  await expect.poll(() => server.seen).toHaveLength(2);
  await shop().abort();
  expect(await aborted).toMatchObject({ thrown: 'enough' });
  await expect.poll(() => server.at('/a')[0].response.destroyed).toBe(true);
  server.at('/b')[0].response.end('done');
  expect([await other, server.seen.length]).toEqual(['done', 2]);
});

test('an effect that ends its thread has an unknown outcome, and its neighbour runs again', async () => {
  const server = await mock(({ response }, count) => count > 1 && response.end('again'));
  const neighbour = shop().run('wait', [server.url]);
  await expect.poll(() => server.seen).toHaveLength(1);
  expect((await shop().run('exit')).thrown).toMatchObject({ code: 'interrupted', outcome: 'unknown' });
  expect(await neighbour).toBe('again');
  expect(texts).toContainEqual(expect.stringMatching(/^The effect exit\(\): Its thread has ended.*code: 3/));
});

test('secrets reach neither the service, nor the log, nor a checkpoint', async () => {
  expect(await shop().environment()).toBeUndefined();
  const { thrown } = await shop().remember('leakInError');
  await node.checkpoint('shop');
  expect(thrown.message).toBe(
    '[redacted SHOP_LICENCE] may not use [redacted SHOP_DATABASE_URL], or [redacted SHOP_DATABASE_URL]',
  );
  expect(thrown.cause.errors[0].message).toBe('[redacted SHOP_UNREAD_TOKEN]');
  expect(Buffer.from(thrown.raw).toString()).toMatch(/^Bearer \*+$/);
  expect(thrown.byKey).toEqual({ '[redacted SHOP_API_KEY]': 1 });
  const spellings = thrown.headers.get('[redacted SHOP_API_KEY]');
  expect(spellings).toEqual(Array(8).fill(expect.stringContaining('[redacted SHOP_API_KEY]')));
  expect(await shop().remember('leakInResult')).toEqual({
    region: 'north-by-west',
    echo: 'Bearer [redacted SHOP_API_KEY]',
    url: 'postgres://shop:[redacted SHOP_DATABASE_URL]@db.invalid/shop',
  });
  expect(texts).toContainEqual(
    expect.stringMatching(/leakInResult.*held the value of SHOP_API_KEY, SHOP_DATA/),
  );
  await node.checkpoint('shop');
  expect((await shop().run('leakInCrash')).thrown.code).toBe('interrupted');

  const stored = bytesIn(join(cwd, 'data'));
  const found = (text: string) => stored.includes(text) || stored.includes(Buffer.from(text, 'utf16le'));
  const parts = ['7f3a9', '9d2e41', '55aa17', 'unread-0b8c6e', 'north-by-west', 'redacted SHOP_API_KEY'];
  expect(parts.filter(found)).toEqual(['north-by-west', 'redacted SHOP_API_KEY']);
});

test('effects that the state holds outlast an upgrade', async () => {
  await shop().keep();
  writeFileSync(join(cwd, 'greet.js'), FILES['greet.js'].replace('hello', 'goodbye'));
  expect((await node.upgrade('shop', join(cwd, 'shop.ts'))).position).not.toBeNull();
  expect(await shop().useKept()).toBe('goodbye kept');
  expect(texts.join('\n')).not.toMatch(/differ|No checkpoint/);
});

const IMPORTING = `import * as io from './io.js'; export default { run: () => io };`;

test.each([
  [
    `\nexport class Failure extends Error {}`,
    /io.ts:2:\d+: A 'use effects' module may export only async functions/,
  ],
  [`const limit = 5;\n\nexport { limit };`, /io.ts:1:\d+: .* only async functions/],
  ...[
    'enum Status { Paid }',
    'const limit = Number(5)',
    "const mode = process.env.MODE ?? 'live'",
    'const key = process.env.KEY',
    "const url = process.env.URL ?? FALLBACK; const FALLBACK = 'none'",
  ].map((declaration) => [`export ${declaration};`, /only async functions/]),
  [`export async function* rows() {}`, /only async functions/],
  [`export * from 'node:fs';`, /has to name each function that it exports/],
  [`export const a = async () => { const = 1 };`, /io.ts:1:\d+: Expected identifier/],
  [`import 'not-installed'; export async function a() {}`, /io.ts:1:\d+: Can't find "not-installed"/],
])('a module of effects with %j is refused', async (source, message) => {
  const path = folder({ 'service.ts': IMPORTING, 'io.ts': `'use effects';${source}` });
  await expect(buildBundle(join(path, 'service.ts'))).rejects.toThrow(message);
});

test('a service is told to move its I/O to an effect, and not to be one', async () => {
  const build = (source: string) => buildBundle(join(folder({ 'a.ts': source }), 'a.ts'));
  await expect(build(`import 'node:fs'; export default {};`)).rejects.toThrow("is 'use effects'");
  await expect(build(`'use effects'; export default {};`)).rejects.toThrow("own file can't say");
});

test("a bundle's id covers all that its effects import, and not where they lie", async () => {
  const idOf = async (text: string) => {
    const io = `'use effects'; import { a } from './deep.js'; export const get = async () => [a, import.meta.url];`;
    const path = folder({ 'service.ts': IMPORTING, 'io.ts': io, 'deep.ts': `export const a = ${text};` });
    const { id, outside } = await buildBundle(join(path, 'service.ts'));
    expect(JSON.stringify(outside!.units)).not.toContain(path);
    return id;
  };
  const [first, moved, edited] = await Promise.all(['1', '1', '2'].map(idOf));
  expect([moved === first, edited === first]).toEqual([true, false]);
});

test('an effect that ends the process runs apart at the next start, and fails there', async () => {
  const path = folder({
    'a.ts': `import { die } from './io.js'; export default { run: () => die().catch(({ code, outcome }) => [code, outcome]) };`,
    'io.ts': `'use effects'; export async function die() { process.kill(process.pid, 'SIGKILL'); await new Promise(() => {}); }`,
  });
  const args = ['a.ts', '--replicas', '1'];
  const run = (url) => http(`${url}/call/a/run`, { headers: { 'idempotency-key': 'k' } });
  const first = await serve(args, path);
  await expect(run(first.url)).rejects.toThrow();
  await first.exited;
  const second = await serve(args, path);
  expect((await run(second.url)).json).toEqual(['interrupted', 'unknown']);
  expect(await second.stop('SIGTERM')).toBe(0);
});

test('odd modules: CommonJS with a default or a promise, one that fails to load, and an uncaught secret', async () => {
  const path = folder({
    'a.ts': `import both, { named } from './both.cjs'; import * as io from './io.js'; import { bad } from './bad.js';
      import Piscina from 'piscina';
      const unrelated = '/client.js', pool = new Piscina({ filename: new URL('./late.cjs', import.meta.url).href });
      const all = { both, named, bad, ...io, task: (n) => pool.run(n), broken: (n) => pool.run(n, { filename: '/service' + unrelated }) };
      export default { run: (name, arg) => all[name](arg).catch((error) => error.message) };`,
    'both.cjs': `'use effects'; exports.named = async () => 'named'; exports.default = async () => 'default';`,
    'bad.ts': `'use effects'; export async function bad() {} throw new Error('not yet');`,
    'io.ts': `'use effects'; let calls = 0;
      export async function count() { return ++calls; }
      export const either = process.env.DRY ? count : count;
      export const load = async (name) => import(name);
      export const leak = () => new Promise(() => setTimeout(() => { throw new Error(process.env.SHOP_UNREAD_TOKEN); }));`,
    'late.cjs': `module.exports = Promise.resolve((n) => n + 1);`,
    'client.js': `import 'not-installed';`,
  });
  const told: string[] = [];
  const own = await startNode({
    services: [join(path, 'a.ts')],
    data: join(path, 'data'),
    replicas: 1,
    report: ({ text }) => told.push(text),
  });
  onTestFinished(() => own.close());
  const results = [];
  for (const name of ['named', 'both', 'count', 'bad', 'count', 'task'])
    results.push(await own.group('a').run(name, 1));
  expect(results).toEqual(['named', 'default', 1, 'not yet', 2, 2]);
  expect(await own.group('a').run('load', './nowhere.js')).not.toContain('base64');
  expect(await own.group('a').run('broken')).toMatch(/client.js:1:\d+: Can't find "not-installed"/);
  await own.group('a').run('leak');
  expect(told.join()).toContain('Error: [redacted SHOP_UNREAD_TOKEN]');
});
