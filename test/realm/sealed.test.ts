import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { LIBRARY_GLOBALS, LIBRARY_MODULES } from '../../src/realm/library/catalog.js';
import { programOf, Solo, solo } from '../support/realm.js';
import { worldOf } from '../support/world.js';
import { lines } from './support/cases.js';

type Reach = { members: Record<string, string[]>; foreign: string[] };

const read = (name: string) => readFileSync(new URL(name, import.meta.url), 'utf8');
const FILES = { 'reach.js': read('support/reach.js') };
const WALKER = `import { hiddenIntrinsics, landmarks, reach } from './reach.js';
  export default { walk: () => reach({ globalThis, ...landmarks(), ...hiddenIntrinsics() }) };`;

const ALLOWED = new Set(
  lines(read('allow-list.txt'))
    .filter((line) => !line.startsWith('#'))
    .map((line) => line.split(' '))
    .flatMap(([holder, ...names]) => names.map((name) => `${holder} ${name}`)),
);

function faults({ members, foreign }: Reach) {
  const found = Object.entries(members).flatMap(([holder, names]) =>
    names.map((name) => `${holder}: ${name}`),
  );
  return [...found.filter((each) => !ALLOWED.has(each)), ...foreign.map((path) => `host object: ${path}`)];
}

/** Walks a realm whose prelude has run `code` first, with the host's side of the kernel as `replica`. */
async function walkWith(code: string) {
  const { prelude, bundle } = await programOf(WALKER, FILES);
  const planted = `((kernel) => ({ createKernel(replica, natives, ...rest) { ${code}; return kernel.createKernel(replica, natives, ...rest); } }))(${prelude})`;
  return faults(new Solo({ prelude: planted, bundle }).call('walk') as Reach);
}

test('all that the global object leads to is on the allow-list, and none of it is the host’s', async () => {
  const found = (await solo(WALKER, FILES)).call('walk') as Reach;
  expect(found.members['Array.prototype']).toContain('map');
  expect(faults(found)).toEqual([]);
});

test.for([
  ['a new method', 'Math.entropy = () => 4', ['Math: entropy']],
  [
    'a member of a hidden intrinsic',
    'Object.getPrototypeOf([].keys()).clock = 1',
    ['%ArrayIterator%: clock'],
  ],
  ["a host's function under an allowed name", 'Math.abs = replica.now', ['host object: Math.abs']],
  [
    "a host's object behind a getter",
    `Object.defineProperty(Math, 'abs', { get: () => natives })`,
    ['host object: Math.abs<value>'],
  ],
  [
    "a host's error",
    `Object.defineProperty(Math, 'abs', { get: () => natives.hash() })`,
    ['host object: Math.abs<error>'],
  ],
] as const)('the walk finds %s', async ([, code, expected]) => {
  expect(await walkWith(code)).toEqual(expected);
});

test('what a newer engine adds to the global object or to Intl is removed', async () => {
  expect(
    await walkWith('globalThis.Temporal = {}; Intl.Newer = {}; Date.prototype.toTemporalInstant = 1'),
  ).toEqual([]);
});

test('no host object comes through the library, a result or an error', async () => {
  const modules = Object.keys(LIBRARY_MODULES);
  const calls = lines(`
    node.createHash('md5').digest()
    node.createHmac('md5', 'a').digest()
    node.pbkdf2Sync('a', 'b', 1, 1, 'md5')
    node.scryptSync('a', 'b', 1, { N: 2 })
    node.scryptSync('a', 'b', 1, { N: 3 })
    node.timingSafeEqual(new Uint8Array(1), new Uint8Array(2))
    crypto.subtle.digest('SHA-1', new Uint8Array(1))
    new TextEncoder().encode('a')
    new TextDecoder('utf-8', { fatal: true }).decode(new Uint8Array([255]))
    new URL('a:b').href = 'nope'
    structuredClone(new Map([[new Date(), new Error()]]))
    import(String('a'))
    { let seen; console.log({ [Symbol.for('nodejs.util.inspect.custom')]: (...args) => void (seen = args) }); return seen; }
    { Error.prepareStackTrace = (...args) => args; const { stack } = new Error(); Error.prepareStackTrace = undefined; return stack; }
    { const dive = () => { node.hash('md5', 'a'); dive(); }; dive(); }
  `);
  const service = await solo(
    `import { reach } from './reach.js';
    import * as node from 'node:crypto';
    ${modules.map((name, at) => `import * as module${at} from 'node:${name}';`).join('')}
    import * as api from 'lockstep/service';
    const linked = ${JSON.stringify(Object.values(LIBRARY_GLOBALS).flat())};
    export default { linked, async walk() {
      const outcomes = await Promise.allSettled([${calls.map((call) => `async () => ${call}`)}].map((call) => call()));
      const buffers = outcomes.map(({ value }) => value?.buffer);
      const { foreign } = reach({ globalThis, api, outcomes, buffers, ${modules.map((_, at) => `module${at}`)} });
      return [foreign, outcomes.filter(({ reason }) => reason).length];
    } };`,
    FILES,
  );
  expect(service.call('walk')).toEqual([[], 6]);
});

test("what a replica throws into a service is the realm's own error, with only the service's frames", async () => {
  const world = await worldOf({
    clock: `export default class {
      spin() { try { for (;;) Date.now(); } catch (error) { this.kept = error; throw error; } }
      isError() { return this.kept instanceof Error; }
    }`,
    hook: `export default class {
      getState() { try { setTimeout(sleep); } catch (error) { return error; } }
      setState(error) { this.kept = error; }
      stack() { return this.kept.stack; }
    }`,
  });
  expect((world.call('clock.spin').error?.cause as Error).stack).toMatch(
    /never ends.\n +at spin \(service.ts:3:\d+\)$/,
  );
  for (const name of ['clock', 'hook']) world.restore(name);
  expect(world.ask('clock.isError')).toBe(true);
  expect(world.ask('hook.stack')).toMatch(
    /^Error: getState\(\) may not .*\n +at getState \(service.ts:3:\d+\)$/,
  );
});
