import { cpSync, mkdirSync, readFileSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import fc from 'fast-check';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import Naming, { isNamingError } from '../../src/naming.js';
import { find, put, remove, rowsAfter } from '../../src/naming/table.js';
import { buildBundle } from '../../src/realm/bundle/build.js';
import { type InMemoryNode, startInMemory } from '../../src/testing.js';
import { folder, ROOT } from '../support/files.js';
import { launch } from '../support/process.js';
import { runs } from '../support/scale.js';

const SERVE = "export { default } from 'lockstep/naming';";
const numbered = (number: number) => String(number).padStart(6, '0');

function refusalOf(call: () => unknown) {
  try {
    return call();
  } catch ({ code, path }) {
    return [code, ...path];
  }
}

describe('the class', () => {
  test('each refusal has its code and the part at fault, and changes nothing', () => {
    const naming = new Naming();
    naming.createContext('a/b', { recursive: true });
    naming.bind('a/v', 1);
    const contents = () => ['', 'a', 'a/b'].map((name) => naming.list(name)).concat(naming.resolve('a/v'));
    const before = contents();
    const cases = [
      [['resolve', 'a/x'], 'not-found a x'],
      [['unbind', 'a/x'], 'not-found a x'],
      [['removeContext', 'x'], 'not-found x'],
      [['list', 'a/x'], 'not-found a x'],
      [['bind', 'a/x/y/z', 1], 'not-found a x'],
      [['createContext', 'x/y'], 'not-found x'],
      [['bind', 'a/v', 2], 'already-bound a v'],
      [['bind', 'a/b', 2], 'already-bound a b'],
      [['bind', '', 2], 'already-bound'],
      [['createContext', 'a/b'], 'already-bound a b'],
      [['createContext', 'a/v'], 'already-bound a v'],
      [['createContext', 'a/v/x', { recursive: true }], 'not-a-context a v'],
      [['createContext', 'a/v', { recursive: true }], 'not-a-context a v'],
      [['rebind', 'a/v/x', 2], 'not-a-context a v'],
      [['list', 'a/v'], 'not-a-context a v'],
      [['removeContext', 'a/v'], 'not-a-context a v'],
      [['resolve', 'a/b'], 'is-a-context a b'],
      [['rebind', 'a/b', 2], 'is-a-context a b'],
      [['unbind', 'a/b'], 'is-a-context a b'],
      [['rebind', [], 2], 'is-a-context'],
      [['removeContext', 'a'], 'not-empty a'],
      [['removeContext', ''], 'invalid-name'],
      ...['/a', 'a/', 'a//b', '/', 'a/..', '.', 'a\n', '\0', '\ud800', 'x'.repeat(256), 'a/'.repeat(32) + 'a']
        .concat([[''], ['a', 1], [['a']], Array(33).fill('a'), Array(1), 7, null, undefined, { length: 1 }])
        .map((name) => [['createContext', name, { recursive: true }], 'invalid-name']),
      ...[
        { limit: 0 },
        { limit: 1001 },
        { limit: 1.5 },
        { limit: '1' },
        { after: 1 },
        { cursor: 'a' },
        5,
        [],
      ].map((options) => [['list', 'a', options], 'invalid-option']),
      [['createContext', 'c', { recursive: 'no' }], 'invalid-option'],
    ];
    for (const [[method, ...args], refusal] of cases)
      expect([method, args, refusalOf(() => naming[method](...args))]).toEqual([
        method,
        args,
        refusal.split(' '),
      ]);
    expect(contents()).toEqual(before);
  });

  test('names and bytes are limited, a refusal takes no room, and a removal gives it back', () => {
    const naming = new Naming();
    for (let number = 1; number < 100_000; number++) naming.bind(numbered(number), number);
    expect(refusalOf(() => naming.createContext('a/b', { recursive: true }))).toEqual(['full']);
    naming.bind('a', 0);
    expect(refusalOf(() => naming.bind('b', 0))).toEqual(['full']);
    expect(naming.rebind('a', 1)).toBe(true);
    naming.unbind('a');
    naming.createContext('b');

    const text = 'x'.repeat(2 ** 20);
    const bytes = new Uint8Array(2 ** 20);
    const large = [
      text,
      bytes,
      bytes.buffer,
      new Map([[1, [{ text }]]]),
      new Set([text]),
      Object.assign(new Error(), { stack: text }),
    ];
    const small = new Naming();
    for (let number = 0; number < 63; number++) small.bind(numbered(number), text);
    for (const value of large) expect(refusalOf(() => small.bind('a', value))).toEqual(['full']);
    small.rebind(numbered(0), 'short');
    for (const value of large) small.rebind('a', value);
    expect(small.resolve('a')).toBe(large.at(-1));
  });

  test('pages give each name that stays once, in order, while others come and go', () => {
    const change = fc.tuple(fc.nat(1500), fc.nat(400), fc.boolean());
    const pages = fc.array(fc.tuple(fc.integer({ min: 1, max: 400 }), change), { minLength: 1 });
    const property = fc.property(pages, (steps) => {
      const naming = new Naming();
      const bound = new Set(Array.from({ length: 900 }, (_, index) => numbered((index * 611) % 1500)));
      for (const name of bound) naming.bind(name, name);
      let after: string | null = null;
      for (let step = 0; step === 0 || after !== null; step++) {
        const [limit, [from, count, adds]] = steps[step % steps.length];
        const rest = [...bound].filter((name) => name > (after ?? '')).sort();
        const page = naming.list('', { after, limit: step < 10 ? limit : 1000 });
        expect(page.entries.map(({ name }) => name)).toEqual(rest.slice(0, step < 10 ? limit : 1000));
        expect(page.next === null).toBe(page.entries.length === rest.length);
        after = page.next;
        for (let number = from; number < from + count; number++) {
          const name = numbered(number);
          if (adds) naming.rebind(name, bound.add(name) && name);
          else if (bound.delete(name)) naming.unbind(name);
        }
      }
      expect([...bound].filter((name) => naming.resolve(name) !== name)).toEqual([]);
    });
    fc.assert(property, { numRuns: runs(15) });
  });

  test('a page, a look-up and a change each read a few names of a large context', () => {
    let reads = 0;
    class Row {
      constructor(readonly text: string) {}
      get name() {
        reads++;
        return this.text;
      }
    }
    const table: Row[][] = [];
    for (let number = 0; number < 50_000; number++) put(table, new Row(numbered(number)));
    const middle = numbered(25_000);
    for (const step of [
      find,
      remove,
      () => rowsAfter(table, middle, 1000),
      () => put(table, new Row(middle)),
    ]) {
      reads = 0;
      step(table, middle);
      expect(reads).toBeLessThan(25);
    }
    expect(Math.max(...table.map((run) => run.length))).toBeLessThanOrEqual(256);
  });
});

describe('as a group', () => {
  const cwd = folder(
    {
      'naming.ts': SERVE,
      'asker.ts': `import { isNamingError } from 'lockstep/naming';
        import { group } from 'lockstep/service';
        export default class {
          ask(name: string) {
            return group('naming').resolve(name).catch((error) => isNamingError(error, 'not-found') && error.cause.path);
          }
        }`,
      'elsewhere/extended.ts': `import Naming from 'lockstep/naming';
        export default class extends Naming {
          twice(name: string) { return [this.resolve(name), this.resolve(name)]; }
        }`,
      'greeter.ts': readFileSync(join(ROOT, 'examples/naming/greeter.ts'), 'utf8'),
      'greeter-2.ts': readFileSync(join(ROOT, 'examples/naming/greeter.ts'), 'utf8').replace('Hello', 'Hi'),
    },
    afterAll,
  );
  let node: InMemoryNode;
  const naming = () => node.group<Naming>('naming');
  beforeAll(async () => {
    node = await startInMemory({
      services: ['naming.ts', 'asker.ts', 'greeter.ts'].map((name) => join(cwd, name)),
    });
  });

  test('a client and another group tell its errors apart', async () => {
    const error = await naming()
      .resolve('services/none/x')
      .catch((thrown) => thrown);
    expect(error).toMatchObject({ outcome: 'failed', message: '"services/none" is not bound.' });
    expect([undefined, 'not-found', 'not-empty'].map((code) => isNamingError(error, code))).toEqual([
      true,
      true,
      false,
    ]);
    for (const other of [
      null,
      'text',
      new Error('x', { cause: null }),
      await node
        .group('none')
        .x()
        .catch((e) => e),
    ])
      expect(isNamingError(other)).toBe(false);
    expect(await node.group('asker').ask('services/none/x')).toEqual(['services', 'none']);
    expect(await node.group('asker').ask('services')).toBe(false);
  });

  test('any name and any value last through a checkpoint, a restart and upgrades', async () => {
    const names = [
      '__proto__',
      'constructor',
      'entries',
      '$',
      ' ',
      'a/b',
      '\u00e9',
      'e\u0301',
      '😀',
      'A',
      'a',
    ];
    names.push('x'.repeat(255));
    const values = [
      undefined,
      null,
      -0,
      2n ** 70n,
      new Date(5),
      new Map([[NaN, new Set([1])]]),
      /a/g,
      '\ud800',
    ];
    values.push(Uint8Array.of(1), JSON.parse('{"__proto__":1,"$":2,"entries":[]}'), new RangeError('x'), [
      [],
    ]);
    await naming().createContext('__proto__');
    for (const [index, name] of names.entries()) await naming().bind(['__proto__', name], values[index]);
    const check = async () => {
      expect(await Promise.all(names.map((name) => naming().resolve(['__proto__', name])))).toEqual(values);
      const entries = names.toSorted().map((name) => ({ name, kind: 'value' }));
      expect(await naming().list('__proto__')).toEqual({ entries, next: null });
    };
    await check();
    await node.checkpoint('naming');
    await node.restart();
    await check();
    await node.upgrade('naming', join(cwd, 'elsewhere/extended.ts'));
    await check();
    expect(await node.group('naming').twice('__proto__/constructor')).toEqual([null, null]);
    await node.upgrade('naming', join(cwd, 'naming.ts'));
    await check();
  });

  test('reads stay out of the log', async () => {
    await naming().list();
    await node.advance(1000);
    const { position } = node.status().groups.naming;
    for (let count = 0; count < 10; count++) {
      await naming().list('services');
      await naming().resolve('services/greeter');
    }
    expect(node.status().groups.naming.position).toBe(position);
  });

  test('neither a restore nor an upgrade registers a server again', async () => {
    await naming().rebind('services/greeter', 'moved');
    await node.checkpoint('greeter');
    await node.restart();
    await node.upgrade('greeter', join(cwd, 'greeter-2.ts'));
    expect(await node.group('greeter').greet('ann')).toEqual({ text: 'Hi, ann.', number: 1 });
    expect(await naming().resolve('services/greeter')).toBe('moved');
  });

  test("its bundle depends on Lockstep's code for it, and not on where that or the project lies", async () => {
    const other = folder({
      'deep/er/naming.ts': SERVE,
      'main.mjs': `import { appendFileSync } from 'node:fs';
        import { buildBundle } from './node_modules/lockstep/dist/realm/bundle/build.js';
        const first = await buildBundle('deep/er/naming.ts');
        appendFileSync('node_modules/lockstep/dist/naming/table.js', '// changed');
        console.log(JSON.stringify([first, (await buildBundle('deep/er/naming.ts')).id]));`,
    });
    const installed = join(other, 'node_modules/lockstep');
    mkdirSync(installed, { recursive: true });
    const isNeeded = (path: string) => !path.endsWith('.d.ts');
    for (const name of ['dist', 'package.json'])
      cpSync(join(ROOT, name), join(installed, name), { recursive: true, filter: isNeeded });
    symlinkSync(join(ROOT, 'node_modules'), join(installed, 'node_modules'), 'junction');
    const running = launch(['main.mjs'], other);
    expect(await running.exited).toBe(0);
    const [there, changedId] = JSON.parse(running.output);
    expect(there).toEqual(await buildBundle(join(cwd, 'naming.ts')));
    expect(changedId).not.toBe(there.id);
  });
});
