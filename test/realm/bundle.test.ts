import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { buildBundle } from '../../src/realm/bundle/build.js';
import { withoutNeedlessNaming } from '../../src/realm/bundle/names.js';
import { buildPrelude } from '../../src/realm/bundle/prelude.js';
import { libraryFilesFor } from '../../src/realm/bundle/runtime-modules.js';
import { folder, project, ROOT } from '../support/files.js';
import { programOf, Solo, solo } from '../support/realm.js';

type Files = Record<string, string | Uint8Array>;

/** The first file is the service. */
const bundleOf = (files: Files) => buildBundle(join(folder(files), Object.keys(files)[0]));
const start = async (files: Files) =>
  new Solo({ prelude: await buildPrelude(), bundle: await bundleOf(files) });

describe('a service runs when it is', () => {
  test.for<[string, Files]>([
    ['named in capitals', { 'A.TS': 'export default { run: (): number => 7 };' }],
    [
      'CommonJS',
      {
        'a.js': `const { value } = require('./b'); module.exports = class { run() { return value; } };`,
        'b.js': 'exports.value = 7;',
      },
    ],
    ['an object in CommonJS, beside a class', { 'a.js': 'exports.Odd = class {}; exports.run = () => 7;' }],
    [
      'compiled to CommonJS',
      { 'a.cjs': `exports.__esModule = true; exports.default = class { run() { return 7; } };` },
    ],
    [
      'importing JSON',
      {
        'a.mjs': `import data from './b.json' with { type: 'json' }; export default { run: () => data.value };`,
        'b.json': '\ufeff{"value":7}',
      },
    ],
    [
      'using paths of tsconfig.json',
      {
        'src/a.ts': `import { value } from '@/b'; export default { run: () => value };`,
        'lib/b.ts': 'export const value = 7;',
        'tsconfig.json': '\ufeff{ "compilerOptions": { "paths": { "@/*": ["./lib/*"] } } } // a comment',
      },
    ],
    [
      'awaiting at the top level',
      {
        'a.mts': `const value = await new Promise((done) => setTimeout(done, 5, 7)); export default { run: () => value };`,
      },
    ],
    [
      'in a folder with spaces and accents',
      { 'mes données 100%/é #1.ts': 'export default { run: () => 7 };' },
    ],
    [
      'using decorators and `using`',
      {
        'a.ts': `const same = (method) => method; export default class { @same run() { let value; { using it = { [Symbol.dispose]: () => (value = this.seven()) }; } return value; } private seven() { return 7; } }`,
      },
    ],
    [
      'importing a package that imports lockstep/service',
      {
        'a.ts': `import { Mutex } from 'lockstep/service'; import lock from 'p'; export default { run: () => lock instanceof Mutex && 7 };`,
        'node_modules/p/index.js': `module.exports = new (require('lockstep/service').Mutex)();`,
      },
    ],
    [
      'importing a package that only tries to do I/O',
      {
        'a.ts': `import value from 'p'; export default { run: () => value };`,
        'node_modules/p/index.js': `try { module.exports = require('fs'); } catch { module.exports = 7; }`,
      },
    ],
    [
      'importing a package with a build for browsers',
      {
        'a.ts': `import value from 'p'; export default { run: () => value };`,
        'node_modules/p/index.js': `require('fs'); require('./net.js'); module.exports = 7;`,
        'node_modules/p/net.js': `require('net');\r\n`,
        'node_modules/p/package.json': '{ "browser": { "fs": false, "./net.js": false } }',
      },
    ],
    [
      'importing a package that turns files off for browsers, and names them without their endings',
      {
        'a.ts': `import value from 'p'; export default { run: () => value };`,
        'node_modules/p/index.js': `require('./util.inspect'); require('./net'); require('./io'); require('./a.node'); module.exports = 7;`,
        'node_modules/p/util.inspect.js': `require('fs');`,
        'node_modules/p/net.js': `require('net');`,
        'node_modules/p/io/index.js': `require('net');`,
        'node_modules/p/a.node': '',
        'node_modules/p/package.json':
          '{ "browser": { "./util.inspect.js": false, "./net.js": false, "./io": false, "./a.node": false } }',
      },
    ],
    [
      'importing a package with a stray byte in a comment',
      {
        'a.ts': `import value from 'p'; export default { run: () => value };`,
        'node_modules/p/index.js': Buffer.from('/* © */ module.exports = 7;', 'latin1'),
      },
    ],
  ])('%s', async ([, files]) => {
    expect((await start(files)).call('run')).toBe(7);
  });
});

test('a module that import() names is loaded by the bootstrap, and its failure waits for the import', async () => {
  const service = await solo(
    `export default class {
      async make() { this.made = new (await import('./late.js')).Late(); }
      read() { return this.made.value(); }
      broken() { return import('./broken.js'); }
    }`,
    {
      'late.ts': `console.log('loaded'); export class Late { value() { return 7; } }`,
      'broken.ts': `throw new Error('broken'); export {};`,
    },
  );
  expect(service.printed).toEqual(['info: loaded']);
  expect(() => service.call('broken')).toThrow('broken');
  service.call('make');
  expect(service.restored().call('read')).toBe(7);
});

test('classes and functions keep their names, even where two modules use one', async () => {
  const source = `class Item { static self = Item; } function make() {} const arrow = () => {}; const holder = { key: () => {} };
    export const names = [Item, make, arrow, holder.key].map((each) => each.name);`;
  const service = await solo(
    `import * as a from './a.js'; import * as b from './b.js'; export default { run: () => [a.names, b.names] };`,
    { 'a.ts': source, 'b.ts': source },
  );
  expect(service.call('run')).toEqual(Array(2).fill(['Item', 'make', 'arrow', 'key']));
});

test('a call that sets the name a function has anyway is blanked, and nothing moves', () => {
  const helper = 'var __name = (target, value) => target;\n';
  const code = 'const a = __name(() => 1, "a"), b2 = __name(() => 2, "b"); __name(c, "c"); __name(d2, "d");';
  const left = 'const a =        () => 1      , b2 = __name(() => 2, "b");               ; __name(d2, "d");';
  expect(withoutNeedlessNaming(helper + code)).toBe(helper + left);
});

test('every way of saving a file gives the same service, with the same id', async () => {
  const source =
    'export default class {\n  private no() {}\n  run() { return [`é\n😀`, new Error().stack]; }\n}\n';
  const windows = source.replaceAll('\n', '\r\n');
  const utf16 = (text: string) => Buffer.from(text, 'utf16le');
  const forms = [
    source,
    `\ufeff${source}`,
    windows,
    utf16(`\ufeff${windows}`),
    utf16(`\ufeff${source}`).swap16(),
    utf16(source),
  ];
  const services = await Promise.all(forms.map((form) => start({ 'a.ts': form })));
  for (const service of services)
    expect(service.call('run')).toEqual(['é\n😀', 'Error\n    at run (a.ts:4:6)']);
  expect(new Set(services.map((service) => service.program.bundle.id)).size).toBe(1);
});

test('a file that is imported as text or bytes is decoded like any other, and counts in the id', async () => {
  const files = {
    'a.ts': `import text from './b.csv' with { type: 'text' }; import bytes from './c.bin' with { type: 'bytes' };
      export default { run: () => [text, bytes[0]] };`,
    'b.csv': Buffer.from('\ufeffé', 'utf16le'),
    'c.bin': Uint8Array.of(255),
  };
  const service = await start(files);
  expect(service.call('run')).toEqual(['é', 255]);
  for (const change of [{ 'b.csv': 'e' }, { 'c.bin': Uint8Array.of(254) }])
    expect((await bundleOf({ ...files, ...change })).id).not.toBe(service.program.bundle.id);
});

test('a bundle holds no trace of where it was built', async () => {
  const source = `import Queue from 'denque'; import { v4 } from 'uuid'; import 'node:events';
    export default { run: () => [new Queue([v4()]).length, import.meta.url, import.meta.dirname, __filename, new URL('a:b').href] };`;
  const [near, far] = [project({ 'a.ts': source }), project({ 'x/y/a.ts': source })];
  const bundle = await buildBundle(join(near, 'a.ts'));
  expect(await buildBundle(join(far, 'x/y/a.ts'))).toEqual(bundle);
  for (const path of [near, ROOT]) expect(bundle.code + bundle.map).not.toContain(path);
  expect(new Solo({ prelude: await buildPrelude(), bundle }).call('run')).toEqual([
    1,
    'file:///service/a.ts',
    '/service',
    '/service/a.ts',
    'a:b',
  ]);
});

test('the id changes with the service, a file or a package that it imports, and with nothing else', async () => {
  const files = {
    'a.ts': `import './b.js'; import 'p'; export default {};`,
    'b.ts': 'console.log(1);',
    'node_modules/p/index.js': 'console.log(2);',
  };
  const changes = [
    {},
    { 'unused.ts': '' },
    ...Object.entries(files).map(([name, text]) => ({ [name]: `${text} console.log(3);` })),
  ];
  const [same, ...ids] = await Promise.all(
    changes.map(async (change) => (await bundleOf({ ...files, ...change })).id),
  );
  expect(ids[0]).toBe(same);
  expect(new Set(ids).size).toBe(4);
});

describe.each([
  ['the service', (imports: string) => ({ 'a.ts': `${imports}; export default { run: () => x };` })],
  [
    'its effects',
    (imports: string) => ({
      'a.ts': `import { run } from './e.js'; export default { run };`,
      'e.ts': `'use effects'; ${imports}; export const run = async () => x;`,
    }),
  ],
])('the id changes with a file of %s', (_, importing) => {
  const typed = (name: string, type: string) => `import ${name} from './x.bin' with { type: '${type}' };`;
  const aliases = (x: string, y: string) => JSON.stringify({ imports: { '#x': x, '#y': y } });

  test.for<[string, string, Files, Files]>([
    ['named with a suffix', `import x from './x.txt?raw'`, { 'x.txt': '1' }, { 'x.txt': '2' }],
    [
      'imported as two types',
      typed('x', 'text') + typed('y', 'bytes') + 'y[0]++',
      { 'x.bin': '1' },
      { 'x.bin': '2' },
    ],
    [
      'whose bytes are no text',
      typed('x', 'bytes'),
      { 'x.bin': Uint8Array.of(255) },
      { 'x.bin': Uint8Array.of(254) },
    ],
    ['whose text has other line endings', typed('x', 'text'), { 'x.bin': '\n' }, { 'x.bin': '\r\n' }],
    [
      'whose alias has changed places',
      `import x from '#x'; import '#y'`,
      { '1.js': 'export default 1', '2.js': 'export default 2', 'package.json': aliases('./1.js', './2.js') },
      { 'package.json': aliases('./2.js', './1.js') },
    ],
  ])('%s', async ([, imports, others, change]) => {
    const files = { ...importing(imports), ...others };
    const [first, second] = await Promise.all([bundleOf(files), bundleOf({ ...files, ...change })]);
    expect(second.id).not.toBe(first.id);
  });
});

test('two services that import each other have different ids', async () => {
  const path = folder({
    'a.ts': `import './b.js'; export default {};`,
    'b.ts': `import './a.js'; export default {};`,
  });
  const [a, b] = await Promise.all(['a.ts', 'b.ts'].map((name) => buildBundle(join(path, name))));
  expect(a.id).not.toBe(b.id);
});

test("a string that ends like a script's name, and is too long for one, is only a string", async () => {
  const text = `${'x'.repeat(300)}.js`;
  const service = await start({
    'a.ts': `import 'node:worker_threads'; export default { run: () => '${text}' };`,
  });
  expect(service.call('run')).toBe(text);
});

describe('the id changes with tsconfig.json exactly when the code does', () => {
  const sources = {
    'src/a.tsx': `import { unused } from './b.js'; import one from '@one'; import two from '@two';
      const mark = () => {};
      export default class { field: number; @mark run() { return <p>{one}{two}</p>; } }`,
    'src/b.ts': 'export const unused = console.log(1);',
    'one.ts': 'export default 1;',
    'two.ts': 'export default 2;',
  };
  const paths = { '@one': ['./one.ts'], '@two': ['./two.ts'] };
  const config = (options: object, rest = {}) => ({
    'tsconfig.json': JSON.stringify({ compilerOptions: { paths, ...options }, ...rest }),
  });
  const old = '\ufeff// a comment\n{ "compilerOptions": { "target": "ES2020", }, }';
  const extending = (name: unknown, files: Files) => ({ ...config({}, { extends: name }), ...files });

  test.for<[string, boolean, Files]>([
    ['the same files in another folder', false, config({})],
    ['options for the type checker', false, config({ strict: true, outDir: 'out', target: 'ES2023' })],
    ['an alias that nothing uses', false, config({ paths: { ...paths, '@three': ['./one.ts'] } })],
    ['an old target that defines fields', false, config({ target: 'ES6', useDefineForClassFields: true })],
    [
      'a base that is overridden',
      false,
      { ...config({ target: 'ESNext' }, { extends: './b' }), 'b.json': old },
    ],
    [
      'a base that is missing or circular',
      false,
      extending(['./no', './b', './tsconfig'], { 'b.json': '{}' }),
    ],
    ['an old target', true, config({ target: 'ES2021' })],
    ['assigned fields', true, config({ useDefineForClassFields: false })],
    ['the older decorators', true, config({ experimentalDecorators: true })],
    ['imports that are kept', true, config({ verbatimModuleSyntax: true })],
    ['a JSX factory', true, config({ jsxFactory: 'h' })],
    ['aliases that change places', true, config({ paths: { '@one': paths['@two'], '@two': paths['@one'] } })],
    ['a base file', true, extending('./base', { 'base.json': old })],
    ['a base in a package', true, extending(['@a/b'], { 'node_modules/@a/b/tsconfig.json': old })],
    [
      'a base that a package exports',
      true,
      extending('p/old', {
        'node_modules/p/package.json': '{ "exports": { "./old": "./x.json" } }',
        'node_modules/p/x.json': old,
      }),
    ],
    [
      'a nearer file',
      true,
      { ...config({}), 'src/tsconfig.json': '{ "extends": "..", "compilerOptions": { "target": "ES5" } }' },
    ],
  ])('%s', async ([, changes, files]) => {
    const [before, after] = await Promise.all(
      [config({}), files].map((each) => bundleOf({ ...sources, ...each })),
    );
    expect({ code: after.code !== before.code, id: after.id !== before.id }).toEqual({
      code: changes,
      id: changes,
    });
  });
});

describe('building fails with the place and the cause for', () => {
  test.for<[string, Files, RegExp]>([
    [
      'a syntax error',
      { 'a.ts': 'export default class {\n  é = ;\n}' },
      /a\.ts:2:7: Unexpected ";"\n {4}é = ;/,
    ],
    [
      'a syntax error beside a private member',
      { 'a.ts': 'export default class {\n  private é = ;\n}' },
      /a\.ts:2:15: Unexpected token/,
    ],
    [
      'a broken regular expression',
      { 'a.js': 'export default {\n  a: /(/ };' },
      /a\.js:2:\d+: Invalid regular expression/,
    ],
    [
      'a package that is for Node alone',
      {
        'a.js': `import 'p'; export default {};`,
        'node_modules/p/package.json': '{ "exports": { "node": "./a.js" } }',
      },
      /a\.js:1:8: "p" is installed, but exports nothing/,
    ],
    ['no default export', { 'a.ts': 'export class A {}' }, /a\.ts: The file has no default export/],
    ['no export at all', { 'a.js': 'class A {}' }, /a\.js: The file has no default export/],
    ['an empty file', { 'a.ts': '' }, /a\.ts: The file has no default export/],
    [
      'a missing file',
      { 'a.js': `\nimport './b.js'; export default {};` },
      /a\.js:2:8: There is no file "\.\/b\.js"/,
    ],
    ...[
      ['./Lib/Rates.js', 'lib/rates.ts', /Did you mean \.\/lib\/rates\.ts\?/],
      ['./lib\\\\b.json', 'lib/b.json', /Did you mean \.\/lib\/b\.json\?/],
      ['./ratse', 'rates.ts', /Did you mean \.\/rates\.ts\?/],
      ['./b.js', 'b.js.txt', /Did you mean \.\/b\.js\.txt\?/],
      ['./café.js', 'café.ts'.normalize('NFD'), /Did you mean .*accents are encoded differently/],
      ['@/b', 'b.ts', /The alias "@\/b" leads to no file/],
    ].map(([specifier, file, message]): [string, Files, RegExp] => [
      `an import of ${specifier} beside ${file}`,
      { 'a.js': `import '${specifier}'; export default {};`, [file as string]: '' },
      message as RegExp,
    ]),
    [
      'CommonJS in an ES package',
      { 'a.js': 'module.exports = {};', 'package.json': '{"type":"module"}' },
      /end its name in \.cjs/,
    ],
    [
      'a default export in CommonJS that is not marked so',
      { 'a.js': 'exports.default = class {};' },
      /Export the class itself/,
    ],
    ['a name that Notepad has added to', { 'a.ts.txt': 'export default {};' }, /ends in \.txt/],
    ['rich text', { 'a.ts': '{\\rtf1\\ansi export}' }, /rich text/],
    ['typographic quotes', { 'a.ts': 'export default “a”;' }, /typographic quote/],
    ['an invisible character', { 'a.ts': 'export default {\u200b};' }, /a\.ts:1:17: .*editors do not show/],
    [
      'UTF-16 that was appended to UTF-8',
      { 'a.ts': Buffer.concat([Buffer.from('export default {};\n'), Buffer.from('f();', 'utf16le')]) },
      /a\.ts:2:2: .*seems to be UTF-16/,
    ],
    [
      'a class that CommonJS exports by its name',
      { 'a.js': 'class Bank {}\nmodule.exports = { Bank };' },
      /Export the class itself: `module\.exports = Bank`/,
    ],
    [
      'a missing package',
      { 'a.js': `import '@no/such/part'; export default {};` },
      /a\.js:1:8: .*npm install @no\/such`/,
    ],
    [
      'Latin-1',
      { 'a.ts': Buffer.from('export default {\n  name: "é" };', 'latin1') },
      /a\.ts:2:1: The file is not valid UTF-8/,
    ],
    [
      'a tsconfig.json in UTF-16',
      { 'a.ts': 'export default {};', 'tsconfig.json': Buffer.from('\ufeff{}', 'utf16le') },
      /tsconfig\.json:1:1: .*Save it as UTF-8\.$/,
    ],
    ['UTF-32', { 'a.ts': Buffer.from('fffe000061000000', 'hex') }, /UTF-32/],
    [
      'a native addon',
      { 'a.js': `require('./b.node'); module.exports = {};`, 'b.node': '' },
      /can't load a native addon/,
    ],
    [
      'a style sheet',
      { 'a.js': `import './b.css'; export default {};`, 'b.css': '' },
      /can't load a \.css file/,
    ],
    ['a service in another language', { 'a.py': 'pass' }, /a\.py: A service can't load a \.py file/],
    [
      'the wrong part of Lockstep',
      { 'a.js': `import 'lockstep/client'; export default {};` },
      /Import from "lockstep\/service"/,
    ],
    [
      'a part of a built-in that is not there',
      { 'a.js': `import { createSign } from 'crypto'; export default { createSign };` },
      /a\.js:1:10: "createSign" of node:crypto is not available/,
    ],
    [
      'a built-in that does I/O',
      {
        'a.ts': `import './b.js'; export default {};`,
        'b.ts': `import 'p';`,
        'node_modules/p/index.js': `\nrequire('node:fs');`,
      },
      /index\.js:2:9: A service can't import "node:fs".*\n.*a\.ts -> b\.ts -> node_modules\/p\/index\.js -> node:fs/,
    ],
    [
      'a private member whose name is not known',
      { 'a.ts': 'export default class {\n  private [String(1)]() {}\n}' },
      /a\.ts:2:3: .*Name it by a constant/,
    ],
  ])('%s', async ([, files, message]) => {
    await expect(bundleOf(files)).rejects.toMatchObject({
      code: 'bad-service',
      message: expect.stringMatching(message),
    });
  });

  test('a service file that is missing, or is a folder', async () => {
    await expect(buildBundle(join(folder(), 'a.ts'))).rejects.toThrow(/a\.ts: There is no such file/);
    await expect(buildBundle(join(folder({ 'bank.ts': '' }), 'bnak.ts'))).rejects.toThrow(
      /mean \/.*\/bank\.ts\?/,
    );
    await expect(buildBundle(folder())).rejects.toThrow(/This is not a file/);
  });
});

test("TypeScript's private and protected members are not open", async () => {
  const program = await programOf(
    `import { Base, mixin } from './base.js';
    const NAMES = { computed: 'computed' };
    declare class Ambient { private a(): void }
    export default class extends mixin(Base) {
      constructor(private given = () => 1, public shown = () => 1) { super(); this.assigned = this.declared = () => 1; }
      private field = () => 1
      private assigned: () => number;
      declare private declared: () => number;
      private overloaded(a: string): void;
      private overloaded(a: unknown) {}
      private 'quoted name'() {}
      private [NAMES.computed]() {}
      protected async *generator() {}
      private static open() {}
      override widened() {}
      open() {} // private
    }`,
    {
      'base.ts': `export abstract class Base { protected inherited() {} protected widened() {} fromBase() {} }
        export const mixin = (type) => class extends type { private mixed() {} };`,
    },
  );
  expect([...new Solo(program).description.open].sort()).toEqual(['fromBase', 'open', 'shown', 'widened']);
});

test.each([
  ['fetch(url)', true],
  ['globalThis.fetch(url)', true],
  ["self['fetch'](url)", true],
  ['const { fetch } = world; fetch(url)', true],
  ['world.fetch(new Request(url))', true],
  ["cache.fetch(url, 'fetch'); class Cache { fetch() {} }; ({ fetch() {} })", false],
])('%s links fetch: %s', (code, isLinked) => {
  expect(libraryFilesFor(code).some((file) => /fetch\.\w+$/.test(file))).toBe(isLinked);
});
