import fc from 'fast-check';
import { expect, test } from 'vitest';
import { solo } from '../support/realm.js';
import { runs } from '../support/scale.js';
import { differences, lines } from './support/cases.js';

test('URLs and their parameters work as in Node', async () => {
  const cases = lines(String.raw`
    { const url = new URL('../b c?x=1&y=é#h', 'https://u:p@Bücher.example:443/a/b/'); return ['href', 'origin', 'username', 'host', 'port', 'pathname', 'search', 'hash'].map((part) => url[part]); }
    { const url = new URL('http://a/?x=1'); const { searchParams } = url; searchParams.append('y', "a b&~'"); const first = url.href; url.search = 'z=2'; url.port = 81; return [first, [...searchParams], url, String(url)]; }
    { const url = new URL('http://a/?x=1'); url.searchParams.delete('x'); url.protocol = 'https'; url.port = 'x'; return url; }
    [URL.canParse('nope'), URL.canParse('/a', 'http://b'), URL.parse('nope'), Object.prototype.toString.call(new URL('a:b'))]
    new URL('nope')
    { new URL('a:b').href = 'nope'; }
    { class Link extends URL {} return new Link('a:b') instanceof Link; }
    [...new URLSearchParams('?a=1&&b&c=%zz%E2%82&d=+%2B=&=e')]
    { const params = new URLSearchParams({ b: 1, a: '\ud800' }); params.append('b', 2); params.set('b', 3); params.append('a', 0); params.sort(); return [params + '', params.size, params.getAll('a'), params.has('a', '0'), params.get('q'), [...params.keys()], [...params.values()]]; }
    { const params = new URLSearchParams([['a', 1], ['a', 2]]); params.delete('a', '1'); return new URLSearchParams(params) + ''; }
  `);
  expect(await differences(cases)).toEqual([]);
});

test('text is decoded as in Node, wherever a stream is cut', async () => {
  const byte = fc.constantFrom(
    0x41,
    0,
    0xef,
    0xbb,
    0xbf,
    0xf0,
    0x9f,
    0x98,
    0x80,
    0xc3,
    0xff,
    0xfe,
    0xd8,
    0xdc,
    0xed,
  );
  const streams = fc.sample(fc.array(fc.array(byte, { maxLength: 4 }), { maxLength: 4 }), runs(200));
  const cases = lines(String.raw`
    ['utf-8', 'utf-16le', 'utf-16be'].map((label) => streams.map((chunks) => { const decoder = new TextDecoder(label); return chunks.map((chunk) => decoder.decode(new Uint8Array(chunk), { stream: true })).join('') + decoder.decode(); }))
    [false, true].map((ignoreBOM) => new TextDecoder('UTF8', { ignoreBOM }).decode(new Uint8Array([0xef, 0xbb, 0xbf, 65]).buffer))
    new TextDecoder('utf-8', { fatal: true }).decode(new Uint8Array([0xff]))
    new TextDecoder().decode('text')
    new TextDecoder('nope')
    [new TextDecoder('latin1').encoding, new TextDecoder('latin1').decode(new Uint8Array([0xe9]))]
    { const bytes = new TextEncoder().encode('é😀\ud800'); return [[...bytes], bytes.buffer.byteLength, bytes instanceof Uint8Array]; }
    [0, 1, 2, 3, 6, 7, 9].map((size) => { const target = new Uint8Array(size); return [new TextEncoder().encodeInto('aé😀', target), [...target]]; })
    [btoa('\xff\0a!'), atob(' /wBh IQ== '), atob('YQ')]
    btoa('€')
    atob('Y')
    atob('Y=Q')
  `);
  expect(await differences(cases, `const streams = ${JSON.stringify(streams)};`)).toEqual([]);
});

test('events and abort signals work as in Node', async () => {
  const cases = lines(`
    { const target = new EventTarget(), seen = []; const late = () => seen.push('late'); target.addEventListener('a', function (event) { seen.push(this === target, event.target === target, event.detail, event.eventPhase); event.preventDefault(); target.removeEventListener('a', late); }, { once: true }); target.addEventListener('a', late); target.addEventListener('a', { handleEvent: () => seen.push('object') }); return [target.dispatchEvent(new CustomEvent('a', { detail: 1, cancelable: true })), target.dispatchEvent(new Event('a')), seen]; }
    { const target = new EventTarget(), stop = new AbortController(); let count = 0; const add = () => count++; target.addEventListener('a', add, { signal: stop.signal }); target.addEventListener('a', add); target.dispatchEvent(new Event('a')); stop.abort(); target.dispatchEvent(new Event('a')); return count; }
    { const target = new EventTarget(); let count = 0; target.addEventListener('a', (event) => event.stopImmediatePropagation()); target.addEventListener('a', () => count++); target.dispatchEvent(new Event('a')); return count; }
    { const stop = new AbortController(), any = AbortSignal.any([AbortSignal.any([stop.signal])]), seen = []; any.onabort = (event) => seen.push(event.type); stop.abort('why'); stop.abort('again'); return [seen, any.reason, any.aborted]; }
    { const signal = AbortSignal.timeout(1); await new Promise((done) => setTimeout(done, 5)); signal.throwIfAborted(); }
    { const { reason } = AbortSignal.abort(); return [reason.name, reason.message, reason.code, reason instanceof DOMException, reason instanceof Error]; }
    ['IndexSizeError', 'SyntaxError', 'DataCloneError', 'Other'].map((name) => new DOMException('m', name).code)
    new AbortSignal()
    new Event()
    new EventTarget().dispatchEvent({})
  `);
  expect(await differences(cases)).toEqual([]);
});

test('requests, responses, forms and streams work as in Node', async () => {
  const cases = lines(String.raw`
    { const headers = new Headers({ B: ' 1 ', a: 2 }); headers.append('b', 3); headers.append('Set-Cookie', 'x'); headers.append('set-cookie', 'y'); headers.delete('A'); return [[...headers], headers.get('set-cookie'), headers.getSetCookie(), headers.has('a')]; }
    new Headers({ 'a b': 1 })
    new Headers({ a: 'x\ny' })
    { const request = new Request('http://a/b', { method: 'post', body: '{"é":1}' }), copy = request.clone(); return [request.method, request.url, [...request.headers], await request.json(), request.bodyUsed, await new Request(copy).text(), copy.bodyUsed, request.redirect, request.signal.aborted]; }
    new Request('/relative')
    new Request('http://a', { body: 'x' })
    { const response = new Response('x'); await response.text(); await response.text(); }
    { const response = Response.json({ a: 1 }, { status: 201 }), again = new Response(response.body, response); return [again.status, again.ok, [...again.headers], await again.clone().text(), await again.json(), response.bodyUsed]; }
    [new Response().body, await new Response().text(), Response.error().type, [...Response.redirect('http://a').headers], new Response().url]
    Response.redirect('http://a').headers.set('a', 1)
    new Response('x', { status: 204 })
    new Response('x', { status: 99 })
    [...(await new Response(new URLSearchParams({ a: 'é &' })).formData())]
    { const form = new FormData(); form.append('a"é', 'x\ny'); form.append('f', new Blob([new Uint8Array([0, 255, 13, 10])], { type: 'A/b' }), 'é.bin'); const read = await new Response(form).formData(), file = read.get('f'); return [read.get('a"é'), file.name, file.type, [...new Uint8Array(await file.arrayBuffer())]]; }
    new Response('x', { headers: { 'content-type': 'multipart/form-data; boundary=b' } }).formData()
    { const blob = new Blob(['ab', new Blob(['é']), new Uint8Array([99])]); return [blob.size, await blob.slice(1, -1).text(), await new Response(blob.stream()).text()]; }
    { const seen = []; for await (const text of ReadableStream.from(['a\ud83d', '\ude00']).pipeThrough(new TextEncoderStream()).pipeThrough(new TextDecoderStream())) seen.push(text); return seen; }
  `);
  expect(await differences(cases)).toEqual([]);
});

test('structuredClone copies and refuses what Node does', async () => {
  const cases = lines(`
    { const shared = {}, value = { shared, list: [shared, , 1n], map: new Map([[shared, new Set([shared])]]) }; value.self = value; const copy = structuredClone(value); return [copy.self === copy, copy.shared !== shared, copy.map.get(copy.shared).has(copy.list[0]), 1 in copy.list, copy.list[2]]; }
    { const bytes = new Uint8Array([1, 2, 3, 4]), [a, b] = structuredClone([bytes.subarray(1), new DataView(bytes.buffer, 2)]); return [a.buffer === b.buffer, a.buffer !== bytes.buffer, [...a], b.getUint8(0)]; }
    { const [date, pattern, boxed, error] = structuredClone([new Date(5), /a/gi, Object(1), new RangeError('m', { cause: 1 })]); return [date, pattern + '', typeof boxed, error instanceof RangeError, error.message, error.cause]; }
    { const copy = structuredClone(new (class { a = 1; get b() { return 2; } })()); return [copy, copy.constructor === Object]; }
    Object.keys(structuredClone(JSON.parse('{"__proto__":1}')))
    structuredClone({ f() {} })
    { const bytes = new Uint8Array([1]), copy = structuredClone(bytes, { transfer: [bytes.buffer] }); return [bytes.length, [...copy]]; }
    structuredClone(Symbol())
    structuredClone(Promise.resolve())
    structuredClone(new WeakMap())
    structuredClone(new Proxy({}, {}))
  `);
  expect(await differences(cases)).toEqual([]);
});

test('crypto.subtle digests, signs and derives as in Node', async () => {
  const setup = `const { subtle } = crypto, data = new Uint8Array([1, 2]), hmac = { name: 'HMAC', hash: 'SHA-256' };
    const list = (buffer) => [buffer instanceof ArrayBuffer, ...new Uint8Array(buffer)];`;
  const cases = lines(`
    Promise.all(['SHA-1', 'sha-256', { name: 'SHA-512' }].map(async (name) => list(await subtle.digest(name, data))))
    subtle.digest('MD5', data)
    { const key = await subtle.importKey('raw', data, hmac, true, ['sign', 'verify']), signature = await subtle.sign('HMAC', key, data); return [key instanceof CryptoKey, key.algorithm.hash, list(signature), await subtle.verify('HMAC', key, signature, data), await subtle.verify('HMAC', key, data, data), list(await subtle.exportKey('raw', key))]; }
    subtle.sign('HMAC', await subtle.importKey('raw', data, hmac, false, ['verify']), data)
    (await subtle.generateKey(hmac, false, ['sign'])).algorithm.length
    list(await subtle.deriveBits({ name: 'PBKDF2', hash: 'SHA-256', salt: data, iterations: 3 }, await subtle.importKey('raw', data, 'PBKDF2', false, ['deriveBits']), 64))
    crypto.getRandomValues(new Float64Array(1))
    crypto.getRandomValues(new DataView(new ArrayBuffer(1)))
    crypto.getRandomValues(new Uint8Array(65537))
  `);
  expect(await differences(cases, setup)).toEqual([]);
});

test('a library global is linked only where it is named, and says so otherwise', async () => {
  const service = await solo(`
    // A comment that names URL does not count.
    console.log('Nor does a URL in a sentence.');
    export default { find: (name) => typeof globalThis[name], named: () => typeof globalThis['TextEncoder'] };`);
  expect(service.call('named')).toBe('function');
  expect(() => service.call('find', 'URL')).toThrow(
    /URL was left out of this service.*Write URL out in full/,
  );
});
