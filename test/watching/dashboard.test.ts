import { once } from 'node:events';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import { join } from 'node:path';
import type { Browser, Locator, Page } from 'playwright-core';
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { type LockstepNode, type NodeOptions, startNode } from '../../dist/index.js';
import { hasChromium, launchChromium } from '../../scripts/chromium.js';
import { STYLE_NAMES } from '../../src/base/properties.js';
import { limit } from '../limits/page.js';
import { embeddedCluster } from '../support/cluster.js';
import { inProcess } from '../support/command.js';
import { describeWithEtcd, ownEtcd } from '../support/etcd.js';
import { folder } from '../support/files.js';
import { http } from '../support/process.js';

const [TOKEN, ADMIN] = ['the-token-of-the-callers', 'the-token-of-the-admins'];
const MARKUP = '<img src=x onerror="document.title=1"></td>&amp;';
const SHOP = `import { Condition, Mutex } from 'lockstep/service';
export default class {
  static lockstep = { scheduling: 'concurrent', checkpointHoldMs: 1, monitorTimeoutMs: 600_000 };
  #lock = new Mutex(${JSON.stringify(MARKUP)});
  #bell = new Condition(undefined, 'bell');
  [${JSON.stringify(MARKUP)}]() { return this.#lock.runExclusive(() => this.#bell.wait()); }
  ring() { this.#bell.notify(); }
  spin() { for (;;); }
}`;
const OTHER = 'zoé 2';
type Shop = Record<string, () => void>;

const home = folder({ 'shop.js': SHOP, [`${OTHER}.js`]: SHOP }, afterAll);
let node: LockstepNode;
const members = () => node.status().groups.shop.members.map(({ id }) => id);

beforeAll(async () => {
  node = await startNode({
    services: ['shop.js', `${OTHER}.js`].map((name) => join(home, name)),
    ...{
      data: join(home, 'data'),
      port: 0,
      replicas: 2,
      token: TOKEN,
      adminToken: ADMIN,
      report: () => undefined,
    },
  });
  return () => node.close();
});

/** One with no tokens. */
async function ownNode(options: Partial<NodeOptions> = {}) {
  const services = [join(home, 'shop.js')];
  const own = await startNode({ services, data: folder(), port: 0, replicas: 1, report() {}, ...options });
  onTestFinished(() => own.close());
  return own;
}

test('its files need no token and tell nothing of the node, and all that does needs the admin token', async () => {
  const get = (path: string, headers = {}) => http(node.url + path, { method: 'GET', headers });
  for (const path of ['', 'dashboard.js', 'dashboard.css', 'icon.svg?v=1']) {
    const { status, headers, text } = await get(`/admin/${path}`);
    expect([status, headers['x-frame-options'], /shop|token-of/.test(text)]).toEqual([200, 'DENY', false]);
    expect(headers['content-security-policy']).toMatch(/^default-src 'none';.* frame-ancestors 'none'/);
    expect(headers['content-security-policy']).not.toMatch(/unsafe|\*|:/);
  }
  const statuses = (path: string) =>
    Promise.all(
      [{}, ...[TOKEN, ADMIN].map((token) => ({ 'lockstep-token': token }))].map(
        async (each) => (await get(path, each)).status,
      ),
    );
  expect(await statuses('/admin/overview?group=shop')).toEqual([401, 403, 200]);
  expect(await statuses('/admin/groups/shop/inspection')).toEqual([401, 403, 200]);
  expect(await statuses('/admin/groups/shoe/inspection')).toEqual([401, 403, 404]);
  expect(await statuses('/admin/status?/admin/')).toEqual([401, 403, 200]);
  expect(await statuses('/admin/index.js')).toEqual([401, 403, 404]);
  expect(await statuses('/')).toEqual([401, 404, 404]);
  expect((await http(`${node.url}/admin/`)).status).toBe(401);
  expect((await get('/admin')).headers.location).toBe('admin/');
});

describe.skipIf(!hasChromium && !process.env.REQUIRE_CHROMIUM)('in Chromium', () => {
  let browser: Browser;
  beforeAll(async () => {
    browser = await launchChromium();
    return () => browser.close();
  });

  /** The test fails if the page throws, breaks its policy, or puts a token in an address. */
  async function open(url: string, options = {}) {
    const page = await browser.newPage(options);
    const complaints: string[] = [];
    page.on('pageerror', ({ message }) => complaints.push(message));
    page.on(
      'console',
      (message) => /Security Policy|Trusted/.test(message.text()) && complaints.push(message.text()),
    );
    page.on('request', (request) => request.url().includes('token-of') && complaints.push(request.url()));
    onTestFinished(async () => {
      await page.close();
      expect(complaints).toEqual([]);
    });
    await page.goto(url);
    return page;
  }

  async function signIn(page: Page, token = ADMIN) {
    await page.getByLabel('Admin token').fill(token);
    await page.keyboard.press('Enter');
    return page;
  }

  const panel = (page: Page, name: string) => page.getByRole('region', { name });
  /** Has the page ask the node at once, as it does when it comes into sight, and not in a second. */
  const shows = (locator: Locator) =>
    expect.poll(
      async () => {
        await locator.page().evaluate("document.dispatchEvent(new Event('visibilitychange'))");
        return (await locator.allInnerTexts()).join('\n').replace(/\s+/g, ' ');
      },
      { interval: 50 },
    );

  test('only the admin token gets in, and it is kept only on request', async () => {
    const page = await open(node.url!);
    expect(page.url()).toBe(`${node.url}/admin/`);
    const refusals = {
      'no-token-of-this-node': "not this node's admin token",
      [TOKEN]: "a caller's",
      naïve: 'printable ASCII',
    };
    for (const [token, refusal] of Object.entries(refusals)) {
      await shows((await signIn(page, token)).getByRole('alert')).toContain(refusal);
      expect(await page.content()).not.toContain('shop');
    }
    await shows((await signIn(page, ` ${ADMIN} `)).locator('h1')).toBe('shop');
    expect(await page.evaluate('[document.cookie, sessionStorage.length, localStorage.length]')).toEqual([
      '',
      0,
      0,
    ]);

    await page.reload();
    await page.getByLabel('Keep it').check();
    await shows((await signIn(page)).locator('h1')).toBe('shop');
    await page.reload();
    await page.getByRole('button', { name: 'Sign out' }).click();
    expect([await page.evaluate('sessionStorage.length'), (await page.content()).includes('shop')]).toEqual([
      0,
      false,
    ]);
    await (await signIn(page)).getByRole('button', { name: 'Sign out' }).click();
    await expect.poll(() => page.evaluate('document.activeElement.name')).toBe('token');
  });

  test("it shows the traffic and what the scheduler waits on, users' text as text, and why a checkpoint failed", async () => {
    const shop = node.group<Shop>('shop');
    await Promise.all(Array.from({ length: 50 }, () => shop.ring()));
    const waiting = [shop[MARKUP](), shop[MARKUP]()];
    const page = await signIn(await open(node.url!, { viewport: { width: 360, height: 700 } }));
    await shows(page.getByRole('group', { name: 'Operations' })).toMatch(
      new RegExp(`${MARKUP}\\(\\) thread \\d+ condition bell .*${MARKUP}\\(\\) thread \\d+ mutex ${MARKUP}`),
    );
    await shows(page.getByRole('group', { name: 'Locks' })).toContain(`mutex ${MARKUP} ${MARKUP}() (thread`);
    // The axis is for 10 calls a second until there have been more.
    await expect
      .poll(() => page.getByRole('img', { name: 'Throughput' }).getAttribute('aria-label'))
      .toMatch(/up to [3-6]0$/);
    expect(
      await page.getByRole('figure', { name: 'Latency' }).locator('.first .line').getAttribute('d'),
    ).toMatch(/^M\d/);

    await page.getByRole('button', { name: 'Checkpoint' }).click();
    await shows(page.getByRole('status')).toContain(
      `The checkpoint of shop failed. No checkpoint of shop was taken. It is held up by ${MARKUP}()`,
    );
    await shows(page.getByRole('navigation')).toContain('checkpoint failing');
    expect(
      await page.evaluate('[document.images.length, document.title, document.documentElement.scrollWidth]'),
    ).toEqual([1, 'shop – Lockstep', 360]);

    for (const call of waiting) await Promise.all([shop.ring(), call]);
    await page.getByRole('button', { name: 'Dismiss' }).click();
    await page.getByRole('button', { name: 'Checkpoint' }).click();
    await shows(page.getByRole('status')).toContain('shop has a checkpoint');
    expect(await page.getByRole('status').innerText()).toContain(
      `at position ${node.status().groups.shop.checkpoint}.`,
    );
    await shows(panel(page, 'Scheduler')).toContain('No operation is waiting');
  });

  test('the keyboard alone switches a style and kills a member, and the focus outlasts updates', async () => {
    const page = await signIn(await open(node.url!));
    const focused = () =>
      page.evaluate('document.activeElement.ariaLabel ?? document.activeElement.textContent');
    const press = async (...keys: string[]) => {
      for (const key of keys) await page.keyboard.press(key);
    };
    const tabTo = async (name: string) => {
      for (let presses = 0; presses < 30 && (await focused()) !== name; presses++) await press('Tab');
      expect(await focused()).toBe(name);
    };
    await shows(panel(page, 'Members')).toMatch(/r1 active live \d+ 0 .* r2 active live/);
    await tabTo('Switch style…');
    await press('Enter', 'ArrowDown', 'ArrowDown', 'Enter');
    await shows(panel(page, 'Members')).toMatch(/r1 primary live .* r2 follower live/);
    expect([node.status().groups.shop.style, await focused()]).toEqual(['semi-active', 'Switch style…']);

    await tabTo('Kill r1');
    await press('Enter', 'Escape');
    await shows(page.locator('dialog')).toBe('');
    expect(members()).toEqual(['r1', 'r2']);
    await press('Enter', 'Tab', 'Enter');
    await shows(panel(page, 'Members')).toMatch(/r3 follower live .* r2 primary live/);
    await shows(panel(page, 'Events')).toContain('killed shop r1 is out: it was killed on request.');
    expect([members(), await focused()]).toEqual([['r3', 'r2'], 'Members']);
    expect(await page.locator('path.fault').first().getAttribute('d')).toMatch(/^M\d/);
  });

  test('it says that members hang, and can kill them', async () => {
    const page = await signIn(await open(node.url!));
    await page.getByRole('link', { name: OTHER }).click();
    await shows(page.locator('h1')).toBe(OTHER);
    const spinning = node
      .group<Shop>(OTHER)
      .spin()
      .catch(({ code }) => code);
    await shows(panel(page, 'Scheduler')).toMatch(
      /r1 does not answer. It is in the service's code.*, at position \d/,
    );
    await page.getByRole('button', { name: 'Kill r1' }).click();
    await page.getByRole('dialog').getByRole('button', { name: 'Kill' }).click();
    await shows(page.getByRole('status')).toContain(`r1 of ${OTHER} was killed.`);
    await node.configure(OTHER, { monitorTimeoutMs: 100 });
    expect(await spinning).toBe('isolated');
    await shows(panel(page, 'Events')).toContain(`isolated ${OTHER} The code that ran at position`);
    await node.deleteGroup(OTHER);
    await shows(page.locator('h1')).toBe(`There is no group ${OTHER}`);
  });

  test('among many groups, one that is short of members comes first, and the filter finds any', async () => {
    const page = await open(node.url!);
    const { shop } = node.status().groups;
    const names = Array.from({ length: 300 }, (_, index) => `tenant-${index}`);
    const json = {
      ...{ at: Date.now(), rates: {}, history: [], thresholds: { 'tenant-250': { minReplicas: 3 } } },
      groups: Object.fromEntries(names.map((name) => [name, shop])),
    };
    await page.route('**/overview*', (route) => route.fulfill({ json }));
    const list = (await signIn(page)).getByRole('navigation');
    await shows(list).toMatch(
      /^300 groups 1 in trouble tenant-250 2 of 3 members tenant-0 .* the other 100\.$/,
    );
    expect(await list.getByRole('link').count()).toBe(limit('The dashboard', { nth: 2 }));
    await page.getByLabel('Filter groups').fill('T-299');
    await shows(list.locator('.name')).toBe('tenant-299');
  });

  test('it says when the connection is lost, and that a change under way may have been made', async () => {
    const page = await signIn(await open(node.url!));
    const button = page.getByRole('button', { name: 'Checkpoint' });
    await button.waitFor();
    await page.route('**/checkpoint', (route) => route.abort('connectionreset'));
    await button.click();
    await shows(page.getByRole('status')).toContain('The checkpoint of shop may or may not have happened.');

    await page.context().setOffline(true);
    await shows(page.getByRole('alert')).toMatch(
      /The connection to the node failed. This is how things stood at \d\d:/,
    );
    expect([await button.isDisabled(), await page.locator('h1').innerText()]).toEqual([true, 'shop']);
    await page.context().setOffline(false);
    await shows(page.getByRole('alert')).toBe('');
    expect(await button.isDisabled()).toBe(false);
  });

  test('it shows the roles, the lag and the health that the command does, in every style', async () => {
    const own = await ownNode({ replicas: 3, minReplicas: 2 });
    const page = await open(own.url!);
    // It is not replaced, and is not missed.
    own.kill('shop', 'r3');
    for (const style of STYLE_NAMES) {
      await own.configure('shop', { style });
      await own.group<Shop>('shop').ring();
      const status = async () => (await inProcess(['status', '--url', own.url!])).stdout;
      const atRest = /(?:r\d +\S+ +live +[0-]\s+){2,}Healthy/;
      await expect.poll(status).toMatch(atRest);
      const rows = [...(await status()).matchAll(/(r\d) +(\S+) +live +(\S+)/g)].map(
        ([, id, role, lag]) => `${id} ${role.replace('-', ' ')} live \\S+ ${lag.replace('-', '–')} Kill…`,
      );
      await shows(panel(page, 'Members').locator('tbody')).toMatch(new RegExp(`^${rows.join(' ')}$`));
      await shows(page.locator('.head .badge')).toBe('serving');
      const greatest = style === 'stateless' ? '–' : '0';
      await shows(page.getByRole('figure', { name: 'Lag' }).locator('dd')).toBe(greatest);
    }
  });

  test('it keeps to its limits of events and of time, and says what it leaves out', async () => {
    const [minutes, most] = [0, 1].map((nth) => limit('The dashboard', { nth }));
    const page = await open(node.url!);
    const shop = node.status().groups.shop;
    const world = { at: Date.now(), steps: minutes * 15 + 10, events: 0 };
    await page.route('**/overview*', (route) => {
      if (world.steps-- > 0) world.at += 4000;
      return route.fulfill({
        json: { at: world.at, rates: {}, history: [], thresholds: {}, groups: { shop } },
      });
    });
    await page.route('**/events*', (route) => {
      const events = Array.from({ length: world.steps < 3 && world.events < 1200 ? 600 : 0 }, () => {
        const id = ++world.events;
        return { id, at: world.at, group: 'shop', kind: 'upgraded', position: id, code: 'c' };
      });
      return route.fulfill({ json: { run: 'x', restarted: false, next: world.events, events } });
    });
    await (await signIn(page)).getByRole('button', { name: `${minutes} min` }).click();
    await page.evaluate("setInterval(() => document.dispatchEvent(new Event('visibilitychange')), 5)");
    await expect.poll(() => world.steps).toBeLessThan(-1);

    const events = panel(page, 'Events');
    const rows = await events.getByRole('listitem').allInnerTexts();
    expect([rows.length, rows[0]]).toEqual([
      most,
      expect.stringContaining(world.events.toLocaleString('en-US')),
    ]);
    expect(await events.innerText()).toContain(`These are the newest ${most}.`);
    const line = await page.getByRole('figure', { name: 'Lag' }).locator('.line').getAttribute('d');
    expect(line!.split('L')).toHaveLength(minutes * 15);
    await page.getByLabel('Only faults').check();
    await shows(events).toContain('No fault is among the newest 1,000 events.');
  });

  test('a kill that is confirmed after a restart which the page has not seen kills nobody', async () => {
    const data = folder();
    const first = await ownNode({ data });
    const page = await open(first.url!);
    await page.getByRole('button', { name: 'Kill r1' }).click();
    await page.route(/overview|events/, (route) => route.abort());
    await first.close();
    const second = await ownNode({ data, port: Number(new URL(first.url!).port) });
    await page.getByRole('dialog').getByRole('button', { name: 'Kill' }).click();
    await shows(page.getByRole('status')).toContain('r1 of shop');
    expect(await page.getByRole('status').innerText()).toMatch(/failed.*nothing was changed/);
    expect(second.status().groups.shop.members.map(({ id }) => id)).toEqual(['r1']);

    await shows(page.getByRole('alert')).toContain('The page keeps trying.');
    await page.unrouteAll();
    await shows(page.getByRole('alert')).toBe('');
    await page.getByRole('button', { name: 'Kill r1' }).click();
    await page.getByRole('dialog').getByRole('button', { name: 'Kill' }).click();
    await shows(panel(page, 'Members')).toContain('r2 active live');
  });

  test('nothing stale passes for news while only some answers fail', async () => {
    const page = await signIn(await open(node.url!));
    await shows(panel(page, 'Scheduler')).toContain('No operation is waiting');
    await page.route('**/inspection', (route) => route.abort());
    await shows(panel(page, 'Scheduler')).toContain(
      'No member can be asked. The connection to the node failed.',
    );
    await page.unrouteAll();
    await shows(panel(page, 'Scheduler')).toContain('No operation is waiting');

    await page.route('**/overview*', (route) => route.fulfill({ json: { of: 'another release' } }));
    await shows(page.getByRole('alert')).toMatch(/Reload the page.*This is how things stood/);
    expect(await panel(page, 'Scheduler').innerText()).toContain('No operation is waiting');
  });

  test('good news does not push bad news off the page', async () => {
    const page = await signIn(await open(node.url!));
    let count = 0;
    await page.route('**/checkpoint', (route) =>
      ++count === 1 ? route.abort() : route.fulfill({ json: { checkpoint: count } }),
    );
    for (const news of ['may not have happened', 2, 3, 4, 5, 6]) {
      await page.getByRole('button', { name: 'Checkpoint' }).click();
      await shows(page.getByRole('status')).toContain(`${news}.`);
    }
    expect(await page.getByRole('status').innerText()).toContain('may not have happened');
  });

  test("another site's page can link to it, but can't frame it or press its buttons, even with no token to know", async () => {
    const own = await ownNode();
    const site = createServer((_, response) =>
      response.setHeader('content-type', 'text/html').end(`<a href="${own.url}">Dashboard</a>`),
    );
    await once(site.listen(0, '127.0.0.1'), 'listening');
    onTestFinished(() => void site.close());
    const page = await browser.newPage();
    onTestFinished(() => page.close());
    await page.goto(`http://127.0.0.1:${(site.address() as AddressInfo).port}`);
    await page.evaluate(
      `fetch('${own.url}/admin/groups/shop/members/r1/kill', { method: 'POST', mode: 'no-cors' })`,
    );
    const frame = `new Promise((onload) => document.body.append(Object.assign(document.createElement('iframe'), { src: '${own.url}/admin/', onload }))).then(() => undefined)`;
    await page.evaluate(frame);
    expect(await page.frames()[1].title()).not.toContain('Lockstep');

    await page.getByRole('link').click();
    await page.waitForURL(`${own.url}/admin/`);
    await shows(panel(page, 'Members')).toContain('r1 active live');
    // Should the page's code ever try to make markup of text, the browser refuses.
    expect(await page.evaluate("try { document.body.innerHTML = '<b>'; } catch (error) { error.name }")).toBe(
      'TypeError',
    );
  });

  describeWithEtcd('in a cluster', () => {
    test('a node that does not lead a group shows its leader, hosts and scheduler, and has it changed', async () => {
      const cluster = embeddedCluster(await ownEtcd(), {
        services: [join(home, 'shop.js')],
        port: 0,
        replicas: 2,
      });
      const nodes = await cluster.start('a', 'b');
      await cluster.placed('shop', ['a', 'b']);
      const { leader } = cluster.status('shop');
      const other = nodes[leader === 'a' ? 1 : 0];
      const waiting = other.group<Shop>('shop')[MARKUP]();
      const page = await open(other.url!);
      await shows(panel(page, 'Nodes')).toMatch(
        /a (this one )?serving – [01] 1 b (this one )?serving – [01] 1/,
      );
      await shows(page.locator('.facts')).toContain(`Leader ${leader} epoch`);
      await shows(panel(page, 'Members')).toMatch(/r\d [ab] active live .* r\d [ab] active live/);
      await shows(panel(page, 'Scheduler')).toContain('condition bell');
      await Promise.all([other.group<Shop>('shop').ring(), waiting]);
      await page.getByRole('button', { name: 'Checkpoint' }).click();
      await shows(page.getByRole('status')).toContain('shop has a checkpoint');
      const texts = await Promise.all(
        nodes.map(async ({ url }) => (await http(`${url}/metrics`, { method: 'GET' })).text),
      );
      expect(texts.map((text) => /^lockstep_backlog_entries/m.test(text))).toEqual(
        texts.map((text) => text.includes('lockstep_leading{group="shop"} 1')),
      );
    });
  });
});
