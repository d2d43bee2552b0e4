import fc from 'fast-check';
import { expect, test } from 'vitest';
import { LIBRARY_GLOBALS, LIBRARY_MODULES } from '../../src/realm/library/catalog.js';
import { solo } from '../support/realm.js';
import { runs } from '../support/scale.js';
import { differences, lines } from './support/cases.js';

test.for(Object.keys(LIBRARY_MODULES))(
  '%s loads by itself, and is one module however it is imported',
  async (name) => {
    const service = await solo(
      `import prefixed from 'node:${name}'; import bare from '${name}'; import required from './old.cjs';
     export default { same: () => [Object(bare) === prefixed, required === prefixed] };`,
      { 'old.cjs': `module.exports = require('${name}');` },
    );
    expect(service.call('same')).toEqual([true, true]);
  },
);

test.for(Object.entries(LIBRARY_GLOBALS))(
  '%s loads by itself, and defines its globals',
  async ([, names]) => {
    const values = names.map((name) => (name === 'subtle' ? 'crypto.subtle.digest' : name));
    const service = await solo(`export default { types: () => [${values}].map((value) => typeof value) };`);
    expect(service.call('types')).toEqual(names.map(() => 'function'));
  },
);

test('events, streams, timers and channels work as in Node', async () => {
  const setup = `
    import EventEmitter, { on, once } from 'node:events';
    import { Readable, Transform, Writable } from 'node:stream';
    import { pipeline } from 'node:stream/promises';
    import * as timers from 'node:timers/promises';
    import channels from 'node:diagnostics_channel';`;
  const cases = lines(`
    { class Bus extends EventEmitter {} const bus = new Bus(), heard = once(bus, 'a'); bus.emit('a', 1, 2); return [await heard, bus.eventNames()]; }
    { const bus = new EventEmitter(), heard = once(bus, 'a'); bus.emit('error', new RangeError()); await heard; }
    { const stop = new AbortController(), heard = once(new EventEmitter(), 'a', { signal: stop.signal }); stop.abort(); await heard; }
    { const bus = new EventEmitter(), seen = [], events = on(bus, 'a', { close: ['end'] }); bus.emit('a', 1); setTimeout(() => { bus.emit('a', 2); bus.emit('end'); }); for await (const each of events) seen.push(each); return [seen, bus.eventNames()]; }
    { const bus = new EventEmitter(); setTimeout(() => bus.emit('error', new RangeError())); for await (const each of on(bus, 'a')); }
    { const bus = new EventEmitter({ captureRejections: true }), heard = new Promise((done) => bus.on('error', done)); bus.on('a', async (value) => { throw value; }).emit('a', 5); return heard; }
    new Promise((done) => Object.assign(new EventEmitter({ captureRejections: true }), { [EventEmitter.captureRejectionSymbol]: (...args) => done(args) }).on('a', () => Promise.reject(1)).emit('a', 2))
    { const seen = [], bus = new EventEmitter().on(EventEmitter.errorMonitor, (value) => seen.push(value)); try { bus.emit('error', 'x'); } catch (error) { return [seen, error.code, error.message, error.context]; } }
    { const hear = () => {}, bus = new EventEmitter().on('a', hear).once('a', hear).on('a', () => {}); return [bus.listenerCount('a', hear), bus.listenerCount('a'), bus.emit('a'), bus.listenerCount('a', hear), bus.emit('b'), EventEmitter.getMaxListeners(bus)]; }
    { function Old() { EventEmitter.call(this); } Object.setPrototypeOf(Old.prototype, EventEmitter.prototype); return [new Old().on('a', () => {}).emit('a'), new EventEmitter().constructor === EventEmitter.EventEmitter, new Readable() instanceof EventEmitter, EventEmitter.name]; }
    { const seen = [], stop = new AbortController(); EventEmitter.addAbortListener(stop.signal, () => seen.push(1)); EventEmitter.addAbortListener(stop.signal, () => seen.push(2))[Symbol.dispose](); stop.abort(); return seen; }
    { let text = ''; await pipeline(Readable.from(['a', 'b']), new Transform({ transform: (chunk, _, done) => done(null, String(chunk).toUpperCase()) }), new Writable({ write(chunk, _, done) { text += chunk; done(); } })); return text; }
    Promise.all([timers.setTimeout(2, 'a'), timers.setImmediate('b'), timers.scheduler.wait(1)])
    timers.setTimeout(5000, 'a', { signal: AbortSignal.timeout(1) })
    timers.setTimeout(1, 'a', { signal: AbortSignal.abort() })
    { let count = 0; for await (const step of timers.setInterval(1, 2)) if ((count += step) > 5) return count; }
    { const seen = [], hear = (message, name) => seen.push(message, name), named = channels.channel('a'); channels.subscribe('a', hear); named.publish(1); return [seen, channels.unsubscribe('a', hear), named.hasSubscribers]; }
    { const seen = [], traced = channels.tracingChannel('t'); traced.subscribe(Object.fromEntries(['start', 'end', 'asyncStart', 'asyncEnd', 'error'].map((phase) => [phase, () => seen.push(phase)]))); return [await traced.tracePromise(async () => 1), traced.traceSync(() => 2), seen]; }
  `);
  expect(await differences(cases, setup)).toEqual([]);
});

test('buffers, hashes, paths and query strings work as in Node', async () => {
  const setup = `
    import crypto from 'node:crypto';
    import { isUtf8, Blob as Imported } from 'node:buffer';
    import path from 'node:path/posix';
    import query from 'node:querystring';
    import url from 'node:url';
    import { StringDecoder } from 'node:string_decoder';
    import { promisify } from 'node:util';`;
  const cases = lines(String.raw`
    ['utf8', 'hex', 'base64', 'base64url', 'latin1', 'utf16le'].map((encoding) => { const text = Buffer.from('é?>😀~').toString(encoding); return [text, Buffer.from(text, encoding), Buffer.byteLength(text, encoding)]; })
    { const bytes = Buffer.alloc(12); bytes.writeBigInt64BE(-2n); bytes.write('base64url', 8); return [bytes, bytes.subarray(8).toString(), Buffer.concat([bytes, bytes]).length, isUtf8(bytes), Imported === Blob]; }
    [[0xf0, 0x9f, 0x41, 0xe2, 0x82], [0xef, 0xbb, 0xbf, 0x41], [0xed, 0xa0, 0x80]].map((bytes) => [[], ['UTF-8', 1], ['utf8', -1, 2], [undefined, 2, -1], ['utf8', NaN, 9]].map((args) => Buffer.from(bytes).toString(...args)))
    ['1g22', 'abc', '12 34', '0x12', '+1', 'aB-1'].map((text) => [Buffer.from(text, 'hex'), Buffer.alloc(3).write(text, 1, 'hex')])
    { const key = crypto.createSecretKey('6162', 'hex'); return [key instanceof crypto.KeyObject, key.type, key.symmetricKeySize, key.export(), key.export({ format: 'jwk' }), key.equals(crypto.createSecretKey(Buffer.from('ab'))), crypto.createHmac('sha256', key).update('a').digest('hex')]; }
    ['\ud800\ud800a', 'a\ud800', '\ud800é', '\udc00😀'].map((text) => [Buffer.from(text), Buffer.byteLength(text), Buffer.from(text, 'utf16le')])
    { const bytes = Buffer.from('abb'), plain = new Uint8Array([98]), target = new Uint8Array(2); return [bytes.copy(target), target, bytes.equals(plain), bytes.includes(plain), bytes.lastIndexOf(plain)]; }
    [new StringDecoder().write(new Uint8Array([65])), new StringDecoder('hex').end(new Uint16Array([1])), new StringDecoder().write('a')]
    [path.format({ name: 'a', ext: 'txt' }), path.format({ dir: 'd', name: 'a', ext: '.txt' }), path.toNamespacedPath('a')]
    { const decoder = new StringDecoder(); return [decoder.write(Buffer.from([0xe2, 0x82])), decoder.end(Buffer.from([0xac]))]; }
    ['md5', 'SHA1', 'sha-256', 'sha512', 'sha3-256', 'ripemd160'].map((name) => [crypto.createHash(name).update('é').update('ff', 'hex').digest('base64url'), crypto.createHmac(name, 'key').update(new Uint16Array([1])).digest()])
    { const bytes = Buffer.from('a'), hash = crypto.createHash('sha256').update(bytes); bytes[0]++; return [hash.copy().update('b').digest('hex'), hash.digest('hex'), crypto.hash('sha1', 'a')]; }
    { const hash = crypto.createHash('sha256'); hash.digest(); hash.digest(); }
    crypto.createHash('nope')
    crypto.createHash('sha256').update(1)
    [crypto.pbkdf2Sync('a', 'b', 2, 8, 'sha256'), await promisify(crypto.pbkdf2)('a', 'b', 2, 8, 'sha1'), await promisify(crypto.scrypt)('a', 'b', 8, { N: 16 })]
    crypto.scryptSync('a', 'b', 8, { N: 3 })
    crypto.timingSafeEqual(Buffer.from('a'), Buffer.from('a'))
    crypto.timingSafeEqual(Buffer.from('a'), Buffer.from('ab'))
    [crypto.randomBytes(70000).length, (await promisify(crypto.randomBytes)(2)).length, crypto.randomInt(-3, -2), crypto.randomFillSync(new Uint16Array(3), 1, 1).filter((_, at) => at !== 1)]
    crypto.randomInt(3, 3)
    crypto.randomBytes(-1)
    [path.join('a', '../b', 'c.txt'), path.resolve('/a', 'b'), path.relative('/a/b', '/a/c'), path.parse('/a/b.c').ext, path.sep]
    [query.parse('a=1&a=2&b=x+%C3%A9&c&&d=%zz'), query.parse('a:1;b:2', ';', ':'), query.stringify({ a: [1, 'é '], b: null, c: [] })]
    [url.fileURLToPath('file:///a%20b'), url.pathToFileURL('/a b#/').href, url.domainToASCII('bücher.de'), url.URL === URL]
  `);
  expect(await differences(cases, setup)).toEqual([]);
});

test('assert and util judge as in Node', async () => {
  const setup = `
    import assert from 'node:assert';
    import strict from 'node:assert/strict';
    import util from 'node:util';
    const cycle = () => { const list = []; list.push(list); return list; };
    const samples = () => [1, '1', NaN, 0, -0, null, undefined, [], {}, [1], ['1'], [, 1], [undefined, 1], { a: 1 }, { a: undefined },
      Object.create(null), new Date(1), new Date(2), /a/, /a/g, new Error('a'), new Error('b'), new Set([{}, 1]), new Set([1, {}]), new Set([[], 1]),
      new Map([[{}, 1]]), new Map([[{}, 2]]), new Uint8Array([1]), new Int8Array([1]), new Uint8Array([2]), Object(1), cycle(), { [Symbol.for('a')]: 1 }];
    const passes = (check) => { try { check(); return 1; } catch (error) { return error.code === 'ERR_ASSERTION' ? 0 : error.name; } };
    const fail = () => { throw Object.assign(new RangeError('bad'), { code: 'X' }); };`;
  const cases = lines(`
    ['deepEqual', 'deepStrictEqual', 'notDeepStrictEqual'].map((name) => samples().map((left) => samples().map((right) => passes(() => assert[name](left, right))).join('')))
    [() => assert(0), () => assert.equal(1, '1'), () => strict.equal(1, '1'), () => assert.match('a', /b/), () => assert.ifError(0), () => assert.fail(new TypeError()), () => assert.throws(() => {}), () => assert.doesNotThrow(fail), () => assert.doesNotThrow(fail, TypeError)].map(passes)
    [RangeError, TypeError, /bad/, /good/, { code: 'X', message: /b/ }, { code: 'Y' }, () => true, () => false].map((expected) => passes(() => assert.throws(fail, expected)))
    { try { strict.deepEqual([1], [2], 'mine'); } catch (error) { return [error instanceof assert.AssertionError, error.name, error.actual, error.operator, error.generatedMessage, error.message.startsWith('mine')]; } }
    [await assert.rejects(async () => fail(), RangeError), await assert.doesNotReject(Promise.resolve())]
    assert.rejects(Promise.resolve())
    [await util.promisify(setTimeout)(1, 'a'), await util.promisify(util.callbackify(async (value) => value))(2), util.types.isDate(new Date()), util.types.isMap({})]
    [util.stripVTControlCharacters(util.styleText('red', 'a')), util.stripVTControlCharacters('\\x1b[1;31ma\\x1b[2K\\x1b]8;;http://a/\\x07b')]
    { function Old() {} util.inherits(Old, Map); return [new Old() instanceof Map, new util.TextEncoder().encoding]; }
  `);
  expect(await differences(cases, setup)).toEqual([]);
});

test('values are formatted as in Node', async () => {
  const values = fc.sample(
    fc.anything({
      withMap: true,
      withSet: true,
      withBigInt: true,
      withDate: true,
      withTypedArray: true,
      withSparseArray: true,
      withNullPrototype: true,
      maxKeys: 9,
      maxDepth: 3,
    }),
    runs(150),
  );
  const cases = lines(String.raw`
    format('%s %d %i %f %j %O %c%% %x %s', 'a', '1.5', 2.5, '3.5x', { a: 1 }, [1], 'css')
    format('%s %s %s %s %d', -0, 1n, { a: { b: 1 } }, { toString: () => 'mine' }, {}, 'more', { c: 'd' })
    inspect([function named() {}, class A extends Map {}, async function wait() {}, Object.assign(function f() {}, { a: 1 }), Symbol('s'), /a/g, Object('s'), Object(1)])
    { const value = { get a() { return 1; }, set b(_) {}, 'c-d': new (class Point { x = 1; })(), deep: { er: { est: {}, list: [[1]] } } }; value.self = value; return inspect(value); }
    inspect([Array.from({ length: 120 }, (_, at) => at * 7), Array.from({ length: 30 }, (_, at) => 'x'.repeat(at % 5)), new WeakSet(), new (class List extends Array {})(2)])
    inspect({ text: 'a line of text that goes on\n'.repeat(4), marks: ['"', "'", '\'"', '\0\x7f\ud800'] })
    inspect({ a: { [inspect.custom]: (depth) => 'custom\n' + depth }, bytes: Buffer.from('ab'), params: new URLSearchParams('a=1'), url: new URL('http://a/') })
    inspect(Object.assign(new RangeError('bad', { cause: 1 }), { stack: 'RangeError: bad\n    at here', code: 'X' }))
    inspect({ b: { c: { d: { e: 1 } } }, a: 1 }, { depth: null, sorted: true, compact: false })
  `);
  const generated = values.map((value) => `inspect(${fc.stringify(value)})`);
  expect(await differences([...cases, ...generated], `import { format, inspect } from 'node:util';`)).toEqual(
    [],
  );
});

test('a function that a module lacks says what to use instead', async () => {
  const service = await solo(`import crypto from 'node:crypto'; import url from 'node:url';
    export default { cipher: () => crypto.createCipheriv('aes-128-gcm'), parse: () => url.parse('/a') };`);
  expect(() => service.call('cipher')).toThrow(/crypto\.createCipheriv is not available.*@noble\/ciphers/);
  expect(() => service.call('parse')).toThrow(/url\.parse is not available.*Use the URL class/);
});

test('what is written to stdout and stderr is printed', async () => {
  const service = await solo(`import { stderr } from 'node:process';
    export default { write() {
      process.stdout.write('a\\n');
      return new Promise((done) => stderr.write(Buffer.from('é'), () => done(Boolean(stderr.isTTY))));
    } };`);
  expect(service.call('write')).toBe(false);
  expect(service.printed).toEqual(['info: a', 'error: é']);
});

test('emitters and secret keys survive a checkpoint', async () => {
  const service =
    await solo(`import { EventEmitter, once } from 'node:events'; import crypto from 'node:crypto';
    export default class {
      make() {
        this.key = crypto.createSecretKey('k', 'utf8');
        this.bus = new EventEmitter({ captureRejections: true }).on('a', async () => { throw this.key.export().toString(); });
      }
      use() { const heard = once(this.bus, 'error'); this.bus.emit('a'); return heard; }
    }`);
  service.call('make');
  expect(service.restored().call('use')).toEqual(['k']);
});
