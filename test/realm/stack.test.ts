import { expect, test } from 'vitest';
import { programOf, Solo, solo } from '../support/realm.js';
import { inRealmWith, serviceOf } from './support/cases.js';

function nested<Result>(depth: number, task: () => Result): Result {
  return depth === 0 ? task() : nested(depth - 1, task);
}

test("a stack gives the user's files, lines and columns, and nothing else", async () => {
  const service = await solo(
    `import { check } from './règles du jeu/check.js';
type Erased = number;
export default class Bank {
  private rate: Erased = 1;
  run() {
    try { [1].forEach((value) => check(value)); } catch (error) { return error.stack; }
  }
}`,
    {
      'règles du jeu/check.ts': `class Link { constructor() { new URL('nope'); } }\nexport const check = () => new Link();`,
    },
  );
  expect(service.call('run')).toBe(`TypeError: Invalid URL
    at new Link (règles du jeu/check.ts:1:30)
    at check (règles du jeu/check.ts:2:28)
    at service.ts:6:34
    at run (service.ts:6:15)`);
});

test.for([undefined, 0, 2, 8, 50])(
  'with a limit of %s, the text is the same however deep the host is',
  async (limit) => {
    const program = await programOf(`
    ${limit === undefined ? '' : `Error.stackTraceLimit = ${limit};`}
    const deep = (count) => (count === 0 ? new Error().stack : deep(count - 1));
    async function inner() { await null; return deep(1); }
    async function outer(count) { return count === 0 ? await inner() : await outer(count - 1); }
    export default { run: async () => [deep(20), await outer(5)] };`);
    const [shallow, deep] = [0, 60].map((depth) =>
      nested(depth, () => new Solo(program).call('run') as string[]),
    );
    expect(deep).toEqual(shallow);
    expect(shallow[0].split('\n').length - 1).toBe(Math.min(limit ?? 10, 22));
  },
);

test("the text is the same on a worker thread, and whatever Node's own options for stacks are", async () => {
  const program = await programOf(serviceOf(['new Error().stack']));
  const expected = JSON.parse(new Solo(program).call('run') as string);
  expect(expected['new Error().stack']).toContain('service.ts:2:');
  const hosts = [{ IN_WORKER: '1' }, { NODE_OPTIONS: '--enable-source-maps --stack-trace-limit=1' }];
  expect(await Promise.all(hosts.map((host) => inRealmWith(program, host)))).toEqual([expected, expected]);
});

test('captureStackTrace leaves out the frames above the function that it is given', async () => {
  const service =
    await solo(`function make() { const target = { name: 'Mine' }; Error.captureStackTrace(target, make); return target; }
export default { run() { return make().stack; } };`);
  expect(service.call('run')).toBe('Mine\n    at run (service.ts:2:33)');
});

test("a service's prepareStackTrace sees its own frames alone, and can be put back", async () => {
  const service = await solo(`export default { run() {
    const before = Error.prepareStackTrace;
    Error.prepareStackTrace = (_, frames) => frames.map((frame) => [frame.getFileName(), frame.getLineNumber(), frame.getThis()]);
    const frames = new Error().stack;
    Error.prepareStackTrace = (error, frames) => '> ' + before(error, frames);
    const wrapped = new Error('a').stack;
    Error.prepareStackTrace = before;
    const plain = new Error('b').stack;
    Error.prepareStackTrace = undefined;
    return [frames, wrapped, plain, new Error('c').stack];
  } };`);
  expect(service.call('run')).toEqual([
    [['service.ts', 4, undefined]],
    '> Error: a\n    at run (service.ts:6:21)',
    'Error: b\n    at run (service.ts:8:19)',
    'Error: c\n    at run (service.ts:10:37)',
  ]);
});

test('a frame in a package is named from node_modules on, wherever that lies', async () => {
  const service = await solo(`import Decimal from 'decimal.js';
    export default { run() { try { new Decimal('x'); } catch (error) { return error.stack; } } };`);
  expect(service.call('run')).toMatch(
    /^Error: .*\n {4}at parseOther \(node_modules\/decimal\.js\/decimal\.mjs:\d+:\d+\)/,
  );
});

test('closures of every form give the same stack after a restore', async () => {
  const service = await solo(`
    const here = () => new Error().stack;
    export default class {
      make() {
        const holder = { a: {}, method() { return here(); }, arrow: () => here(), ['com' + 'puted']: () => here() };
        holder.a.assigned = function () { return here(); };
        const named = () => [0].map(() => here())[0];
        function Declared() { this.stack = here(); }
        let late;
        late = () => { const inner = {}; inner.deep = () => here(); return inner.deep(); };
        const passed = ((task) => task)(() => here());
        this.all = [holder.method, holder.arrow, holder.computed, holder.a.assigned, named, late, passed,
          () => new Declared().stack, named.bind(null), async () => here(), () => (() => here())()];
      }
      read() { return Promise.all(this.all.map((each) => each())); }
    }`);
  service.call('make');
  expect(service.restored().call('read')).toEqual(service.call('read'));
});
