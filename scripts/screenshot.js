// Remakes docs/dashboard.png: a minute of real load, in which a primary is killed. Run `npm run build` first.
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import { startNode } from '../dist/index.js';
import { launchChromium } from './chromium.js';

const root = fileURLToPath(new URL('..', import.meta.url));
const services = ['examples/bank.ts', 'scripts/scene/orders.js', 'scripts/scene/payments.js'];
const data = mkdtempSync(join(tmpdir(), 'lockstep-screenshot-'));
const node = await startNode({ services: services.map((name) => join(root, name)), data, port: 0 });
const [bank, orders] = [node.group('bank'), node.group('orders')];
let isOver = false;

/** Each caller pauses between its calls, for a time that swells and ebbs. */
function callers(count, pauseMs, call) {
  return Array.from({ length: count }, async (_, index) => {
    while (!isOver) {
      await call(`customer-${index}`);
      await sleep(pauseMs * Math.random() * (2 + 0.6 * Math.sin(performance.now() / 6000)));
    }
  });
}

const load = [
  ...callers(8, 25, (name) => bank.deposit(name, 500)),
  ...callers(60, 20, (name) => orders.add(name, 'book')),
  ...callers(3, 10, (name) => orders.place(name)),
];
let browser;
try {
  browser = await launchChromium();
  const page = await browser.newPage({ viewport: { width: 1280, height: 900 } });
  await page.goto(`${node.url}/admin/#group=orders`);
  await sleep(40_000);
  node.kill('orders', node.status().groups.orders.primary);
  await sleep(22_000);
  await page.getByText('mutex stock').nth(2).waitFor();
  await page.screenshot({ path: join(root, 'docs/dashboard.png') });
} finally {
  isOver = true;
  await Promise.allSettled([...load, browser?.close()]);
  await node.close();
  rmSync(data, { recursive: true });
}
