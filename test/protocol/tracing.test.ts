import { once } from 'node:events';
import { readdirSync, readFileSync } from 'node:fs';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import { join } from 'node:path';
import { context, type SpanContext, SpanKind, SpanStatusCode, trace } from '@opentelemetry/api';
import { AsyncLocalStorageContextManager } from '@opentelemetry/context-async-hooks';
import {
  BasicTracerProvider,
  InMemorySpanExporter,
  type ReadableSpan,
  SimpleSpanProcessor,
} from '@opentelemetry/sdk-trace-base';
import { afterAll, beforeAll, beforeEach, expect, onTestFinished, test } from 'vitest';
import { traceIn } from '../../src/base/tracing.js';
import { connect } from '../../src/client.js';
import { type NodeOptions, startNode } from '../../src/index.js';
import { embeddedCluster } from '../support/cluster.js';
import { caller, domain } from '../support/domains.js';
import { describeWithEtcd, sharedEtcd } from '../support/etcd.js';
import { folder } from '../support/files.js';
import { http, lockstep } from '../support/process.js';

const TRACE = '4bf92f3577b34da6a3ce929d0e0e4736';
const PARENT = '00f067aa0ba902b7';
const traceparent = `00-${TRACE}-${PARENT}-01`;

const SERVICES = {
  'shop.ts': `
    import { group, oneWay } from 'lockstep/service';
    export default class Shop {
      static lockstep = { scheduling: 'concurrent', reads: ['price'] };
      async buy(item: string, delayMs = 0) {
        await new Promise((resolve) => setTimeout(resolve, delayMs));
        return group('bank')[item]();
      }
      ship() { oneWay('bank').a(); }
      async quote(url: string) { return (await fetch(url)).text(); }
      price() { return 5; }
    }`,
  'bank.ts': `
    import { group } from 'lockstep/service';
    export default class Bank {
      a() { return crypto.randomUUID(); }
      b() { return Math.random(); }
      back() { return group('shop').price(); }
      fail() { throw new Error('The PIN 1234 is wrong.'); }
    }`,
};
const services = () => {
  const root = folder(SERVICES);
  return Object.keys(SERVICES).map((name) => join(root, name));
};

const exporter = new InMemorySpanExporter();
let isBroken = false;
const breaker = {
  onStart() {
    if (isBroken) throw new Error('The exporter is broken.');
  },
  ...{ onEnd() {}, async forceFlush() {}, async shutdown() {} },
};

beforeAll(() => {
  context.setGlobalContextManager(new AsyncLocalStorageContextManager().enable());
  trace.setGlobalTracerProvider(
    new BasicTracerProvider({ spanProcessors: [breaker, new SimpleSpanProcessor(exporter)] }),
  );
});
afterAll(() => {
  trace.disable();
  context.disable();
});
beforeEach(() => {
  exporter.reset();
  isBroken = false;
});

const spans = () => exporter.getFinishedSpans();

/** What lies under a span, as indented lines. */
function treeUnder(id: string, indent = ''): string[] {
  const line = ({ kind, name }: ReadableSpan) => `${indent}${SpanKind[kind].toLowerCase()} ${name}`;
  return spans()
    .filter((span) => span.parentSpanContext?.spanId === id)
    .flatMap((span) => [line(span), ...treeUnder(span.spanContext().spanId, `${indent}  `)]);
}

/** Resolves to the id of a new span in which the work ran. */
const inSpan = (work: () => Promise<unknown>) =>
  trace.getTracer('test').startActiveSpan('work', async (span) => {
    await work();
    return span.spanContext().spanId;
  });

const purchaseOf = (item: string) => ['server shop/buy', `  client bank/${item}`, `    server bank/${item}`];

async function shop(options: Partial<NodeOptions> = {}) {
  const reports: string[] = [];
  const node = await startNode({
    ...{ services: services(), data: folder(), port: 0, listen: ['tcp://127.0.0.1:0'] },
    report: ({ text }) => void reports.push(text),
    ...options,
  });
  onTestFinished(() => node.close());
  const post = (method: string, body: string, headers = {}) =>
    http(`${node.url}/call/shop/${method}`, { body, headers: { traceparent, ...headers } });
  return { node, post, reports };
}

test('a trace follows a call through nested calls and back, once for three replicas', async () => {
  const { post } = await shop();
  expect((await post('buy', '["back"]', { tracestate: 'vendor=7' })).json).toBe(5);
  expect(treeUnder(PARENT)).toEqual([
    ...purchaseOf('back'),
    '      client shop/price',
    '        server shop/price',
  ]);
  expect(spans().map((span) => span.spanContext().traceId)).toEqual(Array(5).fill(TRACE));
  expect(spans().map((span) => span.spanContext().traceState?.get('vendor'))).toEqual(Array(5).fill('7'));
  const served = spans().find(({ name, kind }) => name === 'bank/back' && kind === SpanKind.SERVER)!;
  expect(served.attributes).toEqual({
    ...{ 'lockstep.group': 'bank', 'lockstep.method': 'back', 'lockstep.caller': 'shop' },
    ...{ 'lockstep.position': expect.any(Number), 'lockstep.outcome': 'ok' },
  });
  expect(served.events.map(({ name }) => name)).toEqual(['durable']);
});

test('interleaved calls keep their own traces, from the typed client in process and over the network', async () => {
  const { node } = await shop();
  const clients = node.addresses.map((address) => connect(address));
  onTestFinished(async () => void (await Promise.all(clients.map((client) => client.close()))));
  const items = ['a', 'b', 'b', 'a'];
  for (const client of [node, ...clients]) {
    // They wait for one session, and wake in the opposite order.
    const ids = await Promise.all(
      items.map((item, index) => inSpan(() => client.group('shop').buy(item, 30 - 10 * index))),
    );
    expect(ids.map((id) => treeUnder(id))).toEqual(items.map(purchaseOf));
  }
});

test('one-way calls, effects and reads have spans, and a failure has its code but not its message', async () => {
  const { node, post } = await shop();
  const server = createServer((_, response) => response.end('7')).listen(0, '127.0.0.1');
  onTestFinished(() => void server.close().closeAllConnections());
  await once(server, 'listening');
  const { ship, quote, price } = node.group('shop');
  const shipped = await inSpan(() => ship());
  await expect.poll(() => treeUnder(shipped)).toEqual(['server shop/ship', ...purchaseOf('a').slice(1)]);
  const quoted = await inSpan(() => quote(`http://127.0.0.1:${(server.address() as AddressInfo).port}`));
  expect(treeUnder(quoted)).toEqual(['server shop/quote', '  internal effect fetch']);
  expect(treeUnder(await inSpan(() => price()))).toEqual(['server shop/price']);

  exporter.reset();
  await post('buy', '["fail"]');
  await post('madeUp123', '[]');
  const failed = [SpanStatusCode.ERROR, 'service-error', 'failed'];
  expect(
    spans().map(({ name, status, attributes }) => [
      ...[name, status.code, attributes['error.type'], attributes['lockstep.outcome']],
    ]),
  ).toEqual([
    ['bank/fail', ...failed],
    ['bank/fail', ...failed],
    ['shop/buy', ...failed],
    ['shop/_OTHER', SpanStatusCode.ERROR, 'unknown-method', 'not-executed'],
  ]);
  expect(JSON.stringify(spans().map(({ status, attributes }) => [status, attributes]))).not.toContain('PIN');
});

test('no trace enters the data, a retry under another gets the first reply, and a replay makes no span', async () => {
  const [data, files] = [folder(), services()];
  const { node, post } = await shop({ data, services: files });
  const first = await post('buy', '["a"]', { 'idempotency-key': 'k' });
  const other = traceparent.replace(PARENT, '1'.repeat(16));
  expect((await post('buy', '["a"]', { 'idempotency-key': 'k', traceparent: other })).json).toBe(first.json);
  expect(treeUnder('1'.repeat(16))).toEqual(['server shop/buy']);
  const count = spans().length;
  node.kill('shop', 'r1');
  await expect
    .poll(() => node.status().groups.shop.members.map(({ state }) => state))
    .toEqual(['live', 'live', 'live']);
  await node.close();
  const stored = readdirSync(data, { recursive: true, withFileTypes: true })
    .filter((entry) => entry.isFile())
    .map((entry) => readFileSync(join(entry.parentPath, entry.name), 'latin1'))
    .join();
  expect([stored.includes(first.json), stored.includes(TRACE)]).toEqual([true, false]);
  expect((await lockstep(['replay', data])).code).toBe(0);
  await shop({ data, services: files });
  expect(spans()).toHaveLength(count);
});

test('a call that is not sampled has no spans below it either, and a broken SDK fails no call', async () => {
  const { post, reports } = await shop({ style: 'warm-passive' });
  await post('buy', '["a"]', { traceparent: traceparent.replace(/01$/, '00') });
  expect(spans()).toEqual([]);
  await post('buy', '["a"]', { traceparent: 'nonsense' });
  const roots = spans().filter(({ parentSpanContext }) => parentSpanContext === undefined);
  expect([roots.map(({ name }) => name), spans().length]).toEqual([['shop/buy'], 3]);
  isBroken = true;
  expect((await post('buy', '["back"]')).json).toBe(5);
  expect(reports.filter((text) => text.includes('The exporter is broken.'))).toHaveLength(1);
});

test('a trace fails no call: not one that is malformed, nor one that leaves an interceptor no room', async () => {
  const claims = 'x'.repeat(4096 - 'claims'.length);
  const { node, post } = await shop({
    interceptors: [(call, next) => ((call.metadata.claims = claims), next())],
  });
  expect((await post('price', '[]')).json).toBe(5);
  const handMade = { traceId: TRACE, spanId: PARENT, traceState: 'a=1' } as unknown as SpanContext;
  const active = trace.setSpanContext(context.active(), handMade);
  expect(await context.with(active, () => node.group('shop').price())).toBe(5);
});

test('stateless members keep the traces apart', async () => {
  const { node } = await shop({ style: 'stateless' });
  const items = ['a', 'b', 'b', 'a', 'a', 'b'];
  const ids = await Promise.all(items.map((item) => inSpan(() => node.group('shop').buy(item, 5))));
  expect(ids.map((id) => treeUnder(id))).toEqual(items.map(purchaseOf));
});

test('a trace crosses to another domain', async () => {
  const [west, east] = await Promise.all([caller(), domain()]);
  await west.bind('east', east.at('tcp'));
  const id = await inSpan(() => west.teller.ask('teller@east', 'echo', 1));
  expect(treeUnder(id)).toEqual(['server teller/ask', '  client teller@east/echo', '    server teller/echo']);
});

test.each([
  [{ traceparent }, traceparent],
  [{ traceparent, tracestate: 'a=1, b=2' }, `${traceparent} a=1, b=2`],
  [{ traceparent, tracestate: 'a=é' }, traceparent],
  [{ traceparent, tracestate: 'a'.repeat(513) }, traceparent],
  [{ traceparent: `01${traceparent.slice(2)}-more` }, traceparent],
  [{ traceparent: `${traceparent}-more` }, undefined],
  [{ traceparent: `ff${traceparent.slice(2)}` }, undefined],
  [{ traceparent: traceparent.toUpperCase() }, undefined],
  [{ tracestate: 'a=1' }, undefined],
])('the fields %j are read as the standard asks', (fields, expected) => {
  expect(traceIn(fields)).toBe(expected);
});

describeWithEtcd('in a cluster', () => {
  const etcd = sharedEtcd();

  test('a trace follows a call from any node to the leaders', async () => {
    const nodes = await embeddedCluster(etcd, { services: services(), replicas: 2 }).start('a', 'b');
    for (const node of nodes) {
      const id = await inSpan(() => node.group('shop').buy('a'));
      // A change of leader may add attempts.
      expect(treeUnder(id)).toEqual(expect.arrayContaining(purchaseOf('a')));
    }
  });
});
