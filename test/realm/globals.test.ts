import { expect, test } from 'vitest';
import { engineId } from '../../src/realm/outside/engine.js';
import { programOf, Solo, solo } from '../support/realm.js';

test('every source of randomness follows the seed', async () => {
  const program = await programOf(`
    import { randomBytes, randomFill, randomInt, randomUUID } from 'node:crypto';
    export default { draw: async () => [
      Math.random(), crypto.randomUUID(), randomUUID(), crypto.getRandomValues(new BigInt64Array(2)), randomBytes(16).toString('hex'),
      randomInt(2 ** 47), await new Promise((done) => randomFill(new Uint8Array(16), (_, bytes) => done(bytes))),
    ] };`);
  const [first, again, other] = [1, 1, 2].map((seed) => new Solo(program, seed).call('draw') as unknown[]);
  expect(again).toEqual(first);
  first.forEach((value, at) => expect(other[at]).not.toEqual(value));
  expect(first[1]).toMatch(/^[0-9a-f]{8}-[0-9a-f]{4}-4[0-9a-f]{3}-[89ab][0-9a-f]{3}-[0-9a-f]{12}$/);
});

test.for([
  [`eval('1')`, /Making code from a string.*import a module/],
  [`new Function('a', 'return a')`, /Making code from a string/],
  [`(async () => {}).constructor('')`, /Making code from a string/],
  [`Object.getPrototypeOf((function* () {}).constructor)('')`, /Making code from a string/],
  [`(async function* () {}).constructor('')`, /Making code from a string/],
  [`import(String('node:fs'))`, /"node:fs" is not available.*names literally/],
  [`require(String('other'))`, /"other" is not available/],
  [`/(a)/.test('a') && RegExp.$1`, /Use what exec\(\) or match\(\) returns/],
  [`RegExp.lastMatch`, /Use what exec/],
  [`new SharedArrayBuffer(8)`, /Use an ArrayBuffer/],
  [`Atomics.wait(new Int32Array(1), 0, 0)`, /Use a Mutex or a Condition/],
  [`Atomics.waitAsync(new Int32Array(1), 0, 0)`, /Use a Mutex or a Condition/],
  [`new WebAssembly.Module(new Uint8Array())`, /JavaScript build/],
  [`globalThis[['fet', 'ch'].join('')]('/path')`, /fetch is not available.*call another group/],
  [`process.exit(1)`, /Throw an error/],
  [`process.memoryUsage()`, /differs between replicas/],
  [`crypto.subtle.encrypt()`, /has digests, and HMAC/],
] as const)('%s is refused, with what to do instead', async ([code, message]) => {
  const service = await solo(`export default { run: async () => ${code} };`);
  expect(() => service.call('run')).toThrow(message);
});

test("packages' tests for features throw nothing and lead to what works", async () => {
  const service = await solo(`export default { run: () => [
    typeof WebAssembly, typeof window, typeof navigator, new ArrayBuffer(1) instanceof SharedArrayBuffer,
    Function('return this')() === globalThis, self === global, process.env.NODE_ENV, process.env.HOME, process.version,
  ] };`);
  expect(service.call('run')).toEqual([
    'undefined',
    'undefined',
    'undefined',
    false,
    true,
    true,
    'production',
    undefined,
    'v20.18.0',
  ]);
});

test('a weak reference is an ordinary one, which a checkpoint holds', async () => {
  const service = await solo(`export default class {
    keep() { this.kept = new WeakRef({ a: 1 }); new FinalizationRegistry(() => {}).register({}, 1); }
    read() { return this.kept.deref(); }
  }`);
  service.call('keep');
  expect(service.restored().call('read')).toEqual({ a: 1 });
});

test('library objects that are in use survive a checkpoint', async () => {
  const service = await solo(`
    import { createHash } from 'node:crypto';
    import { EventEmitter } from 'node:events';
    export default class {
      heard = [];
      bus = new EventEmitter().on('a', (value) => this.heard.push(value));
      begin() {
        this.url = new URL('http://a/?x=1');
        this.params = this.url.searchParams;
        this.signal = AbortSignal.timeout(60_000);
        this.hash = createHash('md5').update('a');
        this.decoder = new TextDecoder();
        this.decoder.decode(new Uint8Array([0xc3]), { stream: true });
        this.response = Response.json({ bytes: Buffer.from('a').toString('hex') });
        this.error = new DOMException('m', 'AbortError');
      }
      async end() {
        this.params.set('x', '2');
        this.bus.emit('a', 1);
        return [this.url.href, this.signal.reason.name, this.hash.update('b').digest('hex'), this.heard,
          this.decoder.decode(new Uint8Array([0xa9])), await this.response.json(), this.error.code];
      }
    }`);
  service.call('begin');
  const restored = service.restored();
  restored.advance(60_000);
  expect(restored.call('end')).toEqual([
    'http://a/?x=2',
    'TimeoutError',
    '187ef4436122d1cc2f40dc2b92f0eba0',
    [1],
    'é',
    { bytes: '61' },
    20,
  ]);
});

test('microtasks run in the order in which they were queued, and their errors are printed', async () => {
  const service = await solo(`export default { async run() {
    const order = [];
    queueMicrotask(() => { order.push(1); throw new Error('first'); });
    Promise.resolve().then(() => order.push(2));
    process.nextTick((value) => { order.push(value); throw 'second'; }, 3);
    await null;
    return order;
  } };`);
  expect(service.call('run')).toEqual([1, 2, 3]);
  expect(service.printed).toEqual([
    'error: Uncaught in queueMicrotask: Error: first\n    at service.ts:3:49',
    'error: Uncaught in process.nextTick: second',
  ]);
});

test("console prints in Node's formats, at the method's level", async () => {
  const service = await solo(`export default { async run() {
    console.log('%d%%', 5, { a: new Map([[1, 'b']]) });
    console.group('group'); console.warn('a\\nb'); console.groupEnd();
    console.debug(); console.count(); console.count(); console.assert(false, 'bad %s', 1); console.assert(true);
    console.time('t'); await new Promise((done) => setTimeout(done, 20)); console.timeEnd('t');
    console.table([{ a: 1 }, { a: 'xy', b: 2 }]);
    console.trace('here');
  } };`);
  service.call('run');
  expect(service.printed.join('\n')).toBe(`info: 5% { a: Map(1) { 1 => 'b' } }
info: group
warn:   a
  b
debug: 
info: default: 1
info: default: 2
warn: Assertion failed: bad 1
info: t: 20ms
info: ┌─────────┬──────┬───┐
│ (index) │ a    │ b │
├─────────┼──────┼───┤
│ 0       │ 1    │   │
│ 1       │ 'xy' │ 2 │
└─────────┴──────┴───┘
error: Trace: here
    at run (service.ts:7:13)`);
});

test("the engine's id names its parts, without V8's patch level", () => {
  expect(engineId()).toMatch(/^v8-\d+\.\d+\.\d+ icu-\S+ cldr-\S+ unicode-\S+ tz-\S+ ada-\S+ \w+$/);
});

test('what a service changes in the globals, and the stack of a later closure, survive a checkpoint', async () => {
  const service = await solo(`
    import { Readable } from 'node:stream';
    export default class {
      async change() {
        process.env.MODE = 'changed';
        Error.stackTraceLimit = 1;
        Error.prepareStackTrace = (_, frames) => frames.join();
        this.later = () => new Error().stack;
        await Readable.from(['a']).toArray();
      }
      read() { return [process.env.MODE, this.later()]; }
    }`);
  service.call('change');
  expect(service.call('read')).toEqual(['changed', 'service.ts:8:28']);
  expect(service.restored().call('read')).toEqual(service.call('read'));
});
