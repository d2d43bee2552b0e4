import vm from 'node:vm';
import { originalPositionFor, TraceMap } from '@jridgewell/trace-mapping';
import { transformSync } from 'esbuild';
import { expect, test } from 'vitest';
import { exposeState } from '../../src/realm/bundle/expose.js';

const wrap = (body: string) => `(async function (__lockstep) {"use strict";\n${body}\n})`;
const NO_MAP = JSON.stringify({ version: 3, sources: [], names: [], mappings: '' });

async function run(code: string) {
  const lines: string[] = [];
  const log = (...values: unknown[]) => lines.push(values.map(String).join(' '));
  const ignore = () => undefined;
  await vm.runInNewContext(code, { log })({ expose: { bundle: ignore, class: ignore } });
  return lines;
}

test.each([
  [
    'names and lengths',
    `const o = { a: () => {}, ['b']: function (x, y = 1) {}, get c() {} }; let d; d ??= (p) => p; o.e = () => {};
    const [f = () => {}] = [], { g = class {} } = {};
    class K { #p = class {}; #q = () => {}; r = class {}; 's t' = class {}; static u = () => {}; all() { return [this.#p, this.#q, this.r, this['s t'], K.u]; } }
    for (const each of [o.a, o.b, d, o.e, f, g, K, ...new K().all()]) log(each.name, each.length, Reflect.ownKeys(each));`,
  ],
  [
    'the temporal dead zone',
    `function f() { const early = () => n++; try { early(); } catch (error) { log(error.message); } let n = 0; log(early()); } f();`,
  ],
  [
    'the order of evaluation',
    `const k = (n) => (log(n), n);
    class A { #a = k(1); [k(2)] = k(3); static [k(4)]() {} static #b = k(5); constructor({ [k(6)]: x = k(7) } = k({})) { k(8); } }
    class B extends (k(9), A) { #c = k(10); constructor() { k(11); super(); } } new B();`,
  ],
  [
    'this, arguments and new.target',
    `let f = function () { return this; }; f = f; const call = () => [f(), f\`\`, f?.()]; log(call());
    function G() { const a = () => [this.x, arguments[0], new.target.name]; this.x = 1; log(a()); return class extends arguments[1] {}; } new G(2, Object);`,
  ],
  [
    'the order of microtasks',
    `let n = 0; const a = async (x) => (await x, log('a', n++)); async function* g() { yield n++; }
    await Promise.all([a(1), g().next().then(() => log('g')), a(Promise.resolve()), (async () => a())().then(() => log('last'))]);`,
  ],
  [
    'loops, labels and switches',
    `const all = []; outer: for (let i = 0; i < 4; i++) if (i === 1) continue outer; else all.push(() => i++);
    for (let x of [NaN, 1]) name: switch (x /* { */) { default: let y = x; all.push(() => [x++, y++]); if (x) break name; case 2: log('fell'); }
    class S { static /* { */ { let z = 0; all.push(() => z++); } } log(all.map((f) => f()));`,
  ],
  [
    'arrow functions of every shape',
    `let n = 1; const all = [() => ({ n }), (a /* => */) => /* => */ (n, 2), async x => x, a => b => a + b,
      ({ q = () => 3 } = {}) =>
        // =>
        q()];
    log(all[0]().n, all[1](), await all[2](4), all[3](1)(2), all[4](), new function () { this.n = n; }().n);`,
  ],
  [
    'directives and names like its own',
    `const $lsp = () => 1; function f(a) { return function () { 'use strict'
    return a + $lsp(); }; } log(f(1)());`,
  ],
  [
    'functions whose text is evaluated elsewhere',
    `function task(a) { let n = a; class C { #x = n; get x() { return this.#x; } } return [1].map(() => n++)[0] + new C().x; }
    log((0, eval)('(' + task + ')')(1));`,
  ],
])('the transform keeps %s', async (_, body) => {
  const expected = await run(wrap(body));
  expect(expected).not.toEqual([]);
  expect(await run(exposeState(wrap(body), NO_MAP).code)).toEqual(expected);
});

test('the source map leads from each call to the place that it led from before', () => {
  const source =
    'class A { #a = mark(1); m(n) { return [() => mark(n++), (x) => () => mark(x)]; } }\nmark(new A());';
  const banner = '(function (__lockstep) {"use strict";';
  const before = transformSync(source, { sourcemap: true, sourcefile: 'a.js', banner, footer: '})' });
  const places = ({ code, map }: { code: string; map: string }) =>
    code
      .split('\n')
      .flatMap((text, line) =>
        [...text.matchAll(/mark\(/g)].map(({ index }) =>
          originalPositionFor(new TraceMap(map), { line: line + 1, column: index }),
        ),
      );
  expect(places(before)).toHaveLength(4);
  expect(places(exposeState(before.code, before.map))).toEqual(places(before));
});
