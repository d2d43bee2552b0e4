import { once } from 'node:events';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import { build } from 'esbuild';
import { expect, onTestFinished, test } from 'vitest';
import { type InterceptedCall, startNode } from '../../dist/index.js';
import { hasChromium, launchChromium } from '../../scripts/chromium.js';
import type Desk from '../services/desk.js';
import { folder, ROOT } from '../support/files.js';
import { DESK, proxyTo } from './support.js';

const SKIPPED = 'The typed client was not tested in a browser, because chromium is not on PATH.';

const { outputFiles, metafile } = await build({
  stdin: { contents: "export * from 'lockstep/client';", resolveDir: ROOT },
  ...{ bundle: true, platform: 'browser', globalName: 'lockstep', write: false, metafile: true },
} as const);

test('for a browser, lockstep/client has the same exports, and bundles with nothing from Node or from a package', async () => {
  expect(Object.keys(metafile.inputs).filter((path) => !path.startsWith('dist/'))).toEqual(['<stdin>']);
  expect(outputFiles[0].text).not.toMatch(/\b(?:Buffer|process|require)[.(]/);
  const [browser, node] = [await import('../../dist/browser.js'), await import('../../dist/client.js')];
  expect(Object.keys(browser)).toEqual(Object.keys(node));
});

/** These exist in the page, where the functions that are given to `evaluate` run. */
declare const lockstep: typeof import('../../dist/browser.js');
declare const window: { client: ReturnType<typeof lockstep.connect>; waits: Promise<string[]> };

test('in Chromium, a page of an allowed origin calls, waits, and fails over; another is refused', async ({
  skip,
}) => {
  if (!hasChromium) {
    expect(process.env.REQUIRE_CHROMIUM, SKIPPED).toBeUndefined();
    process.stderr.write(`\nSKIPPED: ${SKIPPED}\n`);
    skip(SKIPPED);
  }
  const site = createServer((_, response) =>
    response.setHeader('content-type', 'text/html').end('<title>A page</title>'),
  );
  await once(site.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => void site.close());
  const { port } = site.address() as AddressInfo;
  const seen: InterceptedCall[] = [];
  let onAnswer = () => {};
  const browser = await launchChromium();
  onTestFinished(() => browser.close());
  const node = await startNode({
    ...{ services: [DESK], data: folder(), replicas: 1, port: 0, allowOrigins: [`http://127.0.0.1:${port}`] },
    interceptors: [(call, next) => seen.push(call) && next().then(onAnswer)],
  });
  onTestFinished(() => node.close());
  const local = node.group<Desk>('desk');
  const attemptsAt = (method: string) => seen.filter((call) => call.method === method);
  const page = await browser.newPage();
  const open = async (host: string) => {
    await page.goto(`http://${host}:${port}/`);
    await page.addScriptTag({ content: outputFiles[0].text });
  };

  await open('127.0.0.1');
  const [proxy, spare] = [await proxyTo(node.url!), await proxyTo(node.url!)];
  spare.loses = ['requests'];
  const echoed = await page.evaluate(
    async (addresses) => {
      window.client = lockstep.connect(addresses, { heartbeatMs: 250 });
      const desk = window.client.group('desk', { metadata: { token: 'sesame' } });
      const [map] = (await desk.echo([new Map([[1n, new Date(5)]])])) as [Map<bigint, Date>];
      const error = await desk.fail().catch((thrown) => thrown);
      return [map.get(1n)!.getTime(), error instanceof lockstep.CallError, error.cause instanceof RangeError];
    },
    [proxy.address, spare.address],
  );
  expect([echoed, attemptsAt('echo')[0].metadata]).toEqual([[5, true, true], { token: 'sesame' }]);

  // Six calls take all the connections that a browser has to a host. The heartbeats must get by them.
  let pings = 0;
  page.on('response', (response) => response.url() === `${node.url}/ping` && pings++);
  await page.evaluate((url) => {
    const desk = lockstep.connect(url, { heartbeatMs: 100 }).group<Desk>('desk');
    window.waits = Promise.all(Array.from({ length: 6 }, () => desk.wait()));
  }, node.url!);
  await expect.poll(() => local.waiting()).toBe(6);
  pings = 0;
  await expect.poll(() => pings).toBeGreaterThanOrEqual(2);
  await local.release('go');
  expect(await page.evaluate(() => window.waits)).toEqual(Array(6).fill('go'));

  spare.loses = [];
  spare.cut();
  onAnswer = () => void (proxy.loses = ['replies']);
  const added = await page.evaluate(() => window.client.group<Desk>('desk').add('once'));
  expect(new Set(attemptsAt('add').map(({ identity }) => JSON.stringify(identity))).size).toBe(1);
  expect([attemptsAt('add').length > 1, await local.entries()]).toEqual([true, [added]]);

  await open('localhost');
  const before = seen.length;
  const refusal = await page.evaluate(
    (url) =>
      lockstep
        .connect(url)
        .group('desk', { timeoutMs: 200 })
        .add('foreign')
        .catch(({ outcome }) => outcome),
    node.url!,
  );
  expect([refusal, seen.length]).toEqual(['not-executed', before]);
});
