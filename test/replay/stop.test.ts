import { execFileSync } from 'node:child_process';
import { createHash } from 'node:crypto';
import { once } from 'node:events';
import { readdirSync, readFileSync, statSync } from 'node:fs';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import { join } from 'node:path';
import { afterAll, beforeAll, expect, onTestFinished, test } from 'vitest';
import type { LockstepNode } from '../../src/index.js';
import { http } from '../support/process.js';
import { big, positionOf, workshop } from './support.js';

const BANK = `import { park } from 'lockstep/service';
let moves = 0;
class Account {
  #balance = 0n;
  constructor(public bank: object) {}
  add(cents: number) { return (this.#balance += BigInt(cents)); }
}
function counter() { let count = 0; return () => ++count; }
export default class Bank {
  static lockstep = { scheduling: 'concurrent' };
  #accounts = new Map<string, Account>();
  next = counter();
  reads = 0;
  tags = ['b', 'a'];
  bulk: unknown;
  get touchy() { return ++this.reads; }
  move(name: string, cents: number) {
    moves = this.next();
    if (!this.#accounts.has(name)) this.#accounts.set(name, new Account(this));
    return this.#accounts.get(name)!.add(cents);
  }
  async notify(url: string) { return (await fetch(url)).text(); }
  wait() { return park(); }
  say(text: string) { console.log(text); throw new Error(text); }
  swell() {
    let doubled: unknown = 1, chain: unknown = null;
    for (let n = 0; n < 64; n++) doubled = [doubled, doubled];
    for (let n = 0; n < 20_000; n++) chain = { chain };
    const wide = new Map(Array.from({ length: 20_000 }, (_, n) => [n, { n }]));
    this.bulk = { wide, doubled, chain, text: 'x'.repeat(100_000), sparse: Object.assign([], { 4e9: 1 }), last: 'seen' };
  }
}`;
const TODOS = `import { Hono } from 'hono';
const todos = new Set<string>();
const app = new Hono();
app.post('/todos', async (c) => c.json({ count: todos.add(await c.req.text()).size }));
export default app;`;
const SUMS = `import { once } from 'node:events';
import { isMainThread, parentPort, Worker } from 'node:worker_threads';
if (!isMainThread) parentPort!.on('message', (cells) => parentPort!.postMessage(Atomics.add(cells, 0, 7)));
export default class Sums {
  #cells = new Int32Array(new SharedArrayBuffer(8));
  #worker = new Worker(__filename);
  recurse(depth: number): number { return depth === 0 ? 0 : 1 + this.recurse(depth - 1); }
  async add() { this.#worker.postMessage(this.#cells); return (await once(this.#worker, 'message'))[0]; }
}`;

const { cwd, start, replay, json } = workshop({ 'bank.ts': BANK, 'todos.ts': TODOS, 'sums.ts': SUMS });
const at: Record<string, number> = {};
const BALANCE = 'this.#accounts.get("ann").#balance';
let node: LockstepNode;
let requests = 0;
const server = createServer((_, response) => response.end(`request ${++requests}`));

beforeAll(async () => {
  await once(server.listen(0, '127.0.0.1'), 'listening');
  node = await start(['bank.ts', 'todos.ts', 'sums.ts'], { port: 0 });
  const bank = node.group('bank');
  const mark = async (name: string, call: Promise<unknown>) => {
    await call.catch(() => undefined);
    at[name] = positionOf(node, 'bank');
  };
  await mark('first', bank.move('ann', 500));
  for (let n = 0; n < 100; n++) await bank.move('bob', 1);
  await mark('overdrawn', bank.move('ann', -700));
  await mark('mended', bank.move('ann', 300));
  await node.checkpoint('bank');
  await mark('said', bank.say('\u001b[2Jhi\nbank: ok'));
  bank.wait().catch(() => undefined);
  await mark('notified', bank.notify(`http://127.0.0.1:${(server.address() as AddressInfo).port}/`));
  await mark('swollen', bank.swell());
  await http(`${node.url}/app/todos/todos`, { body: 'milk', headers: { authorization: 'Bearer secret' } });
  await node.group('sums').recurse(20_000);
  await Promise.all([node.group('sums').add(), node.group('sums').add()]);
});
afterAll(async () => {
  await node.close();
  server.close();
});

const bank = (...args: string[]) => json('--group', 'bank', ...args);

test('the state at a position shows private fields, module and closure variables, and cycles', async () => {
  const { code, output } = await replay('--group', 'bank', '--at', String(at.first));
  expect([code, output.replace(/\d{4}-\S+Z/, 'TIME')]).toEqual([
    0,
    `bank at position ${at.first}, TIME
  entry      move('ann', 500)
  replied    500n

this = Bank {
  #accounts: Map(1) { 'ann' => Account { #balance: 500n, bank: [Circular this] } },
  next: [function] { count: 1 },
  reads: 0,
  tags: [ 'b', 'a' ],
  bulk: undefined
}
moves = 1
`,
  ]);
});

test('an operation that is suspended, and a call that is parked, are named', async () => {
  const position = at.notified - 1;
  expect(await bank('--at', String(position))).toMatchObject({
    exit: 0,
    sent: [{ kind: 'effect', method: 'fetch' }],
    unanswered: [
      { position, method: 'notify', state: 'suspended' },
      { method: 'wait', state: 'parked' },
    ],
    waiting: ['notify(), waiting for the effect fetch()'],
    state: { this: { '#accounts': { $: 'Map', v: [['ann', { '#balance': big(100) }], expect.anything()] } } },
    mismatch: null,
  });
});

test("an app shows its modules' variables, and neither its framework nor a request's headers", async () => {
  const { code, output } = await replay('--group', 'todos', '--until', 'todos.has("milk")');
  expect([code, output]).toEqual([
    0,
    expect.stringMatching(/POST \/todos 'milk'[^]*\n\ntodos = Set\(1\) { 'milk' }\n$/),
  ]);
  expect(output).not.toContain('secret');
});

test("a service may have a worker thread, and recurse as deep as a member's stack allows", async () => {
  const args = ['--group', 'sums', '--json', '--until', 'this.#cells[0] > 7', '--print', 'this.#cells'];
  const { code, output } = await replay(...args);
  expect([code, JSON.parse(output)]).toMatchObject([0, { found: { value: [14, 0] }, mismatch: null }]);
});

test('a large state is cut so that all of its parts show, and --all gives the rest', async () => {
  const { output } = await replay('--group', 'bank', '--at', 'end');
  expect(output).toMatch(
    /Map\(20000\)[^]*more[^]*more characters[^]*'4000000000': 1[^]*last: 'seen'[^]*--all/,
  );
  expect(output.length).toBeLessThan(30_000);
  const { value } = await bank('--at', 'end', '--print', 'this.bulk', '--all');
  expect([value.wide.v.length, value.text.length]).toEqual([20_000, 100_000]);
  expect(value.doubled[1]).toEqual({ $: 'Same', v: 'value.doubled[0]' });
});

test('a condition that holds at one position only is found there', async () => {
  expect(await bank('--until', `${BALANCE} < 0`, '--print', `[${BALANCE}, moves]`)).toMatchObject({
    exit: 0,
    found: {
      position: at.overdrawn,
      entry: { method: 'move', args: ['ann', -700] },
      value: [big(-200), 102],
    },
  });
  const later = await replay('--group', 'bank', '--until', `${BALANCE} < 0`, '--from', String(at.mended));
  expect(later).toEqual({ code: 1, output: expect.stringContaining('holds at no position') });
});

test('a bisection finds the same position with fewer tests', async () => {
  const { found, evaluated } = await bank('--until', 'moves >= 102', '--bisect');
  expect(found.position).toBe(at.overdrawn);
  expect(evaluated).toBeLessThan(40);
});

test("a condition sees replies, and callers' text stays text", async () => {
  const { output } = await replay('--group', 'bank', '--until', 'reply?.error && reply.method === "say"');
  expect(output).toContain(`first holds at position ${at.said}.`);
  expect(output).toContain('printed    \\u001b[2Jhi\n             bank: ok');
  expect(output).not.toMatch(/^bank: ok/m);
});

test('reading all of the state at every position leaves every digest as it was', async () => {
  const everything = '[...this.#accounts.values()].some((a) => a.bank !== this) || this.next.count !== moves';
  const search = await bank('--until', `${everything} || Object.entries(this).length < 4`);
  expect(search).toMatchObject({ exit: 1, found: null, thrown: null, mismatch: null });
});

test.each([
  [['--until', 'this.tags.sort()'], 'bad-option', "can't change the state"],
  [['--until', 'this.#accounts.clear()'], 'bad-option', "can't change the state"],
  [['--until', 'moves = 1'], 'bad-option', "can't assign"],
  [['--until', 'this.touchy > 5'], 'bad-option', "can't run the getter touchy"],
  [['--until', 'this.next() > 5'], 'bad-option', "can't run a function()"],
  [['--until', 'this.#acounts.size'], 'bad-option', 'Did you mean #accounts?'],
  [['--until', 'mooves > 1'], 'bad-option', 'Did you mean moves?'],
  [['--until', 'moves >'], 'bad-option', 'is not a JavaScript expression'],
  [['--at', '99999'], 'data-missing', 'has positions 1 to'],
  [['--at', '0'], 'bad-option', '--at takes a position'],
  [['--at', '3', '--bisect'], 'bad-option', '--bisect goes with --until'],
  [['--at', '3', '--compare'], 'bad-option', "don't go together"],
])('%j is refused as %s, with the cause', async (args, code, text) => {
  await expect(bank(...args)).rejects.toMatchObject({ code, message: expect.stringContaining(text) });
});

function treeHash(root: string) {
  const hash = createHash('sha256');
  for (const name of ['.', ...readdirSync(root, { recursive: true, encoding: 'utf8' }).sort()]) {
    const stats = statSync(join(root, name));
    hash.update(`${name} ${stats.mtimeMs} ${stats.ctimeMs}`);
    if (stats.isFile()) hash.update(readFileSync(join(root, name)));
  }
  return hash.digest('hex');
}

// The tests above ran beside the node.
test('no task alters a folder, needs to write to it, or repeats an effect', async () => {
  expect(await node.group('bank').move('ann', 1)).toBe(101n);
  await node.close();
  const data = join(cwd, 'data');
  execFileSync('chmod', ['-R', 'a-w', data]);
  onTestFinished(() => void execFileSync('chmod', ['-R', 'u+w', data]));
  const before = treeHash(data);
  const check = await replay('--group', 'bank', '--json');
  expect([check.code, JSON.parse(check.output)]).toMatchObject([0, { group: 'bank', ok: true, from: 0 }]);
  expect([await bank('--at', 'end'), await bank('--compare'), await json('--try', 'bank.ts')]).toMatchObject([
    { exit: 0, state: { moves: 104 } },
    { exit: 0, split: null, mismatch: null },
    { exit: 0, changed: 0, compared: 107, state: [] },
  ]);
  expect([treeHash(data), requests]).toEqual([before, 1]);
});
