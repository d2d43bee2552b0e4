/** The limits on the names of groups and domains, and on the calls between domains. */
import { cpSync, readFileSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { startNode } from '../../src/index.js';
import { Window } from '../../src/node/domains/window.js';
import { checkGroupName } from '../../src/node/options.js';
import { Turnstile } from '../../src/protocol/domains/turnstile.js';
import { restore, verify } from '../data/support.js';
import { caller, domain, namingFile, TELLER } from '../support/domains.js';
import { folder } from '../support/files.js';
import { http } from '../support/process.js';
import { SOAK } from '../support/scale.js';
import { limit } from './page.js';

const tellerAs = (name: string) => join(folder({ [`${name}.ts`]: readFileSync(TELLER) }), `${name}.ts`);
const refusal = (code: string, text: string) => ({
  code,
  outcome: 'not-executed',
  message: expect.stringContaining(text),
});

/** Its timers fire only when told to. */
function stillClock() {
  const timers = new Set<{ delayMs: number; fire: () => void }>();
  return {
    elapsed: () => 0,
    after(delayMs: number, fire: () => void) {
      const timer = { delayMs, fire };
      timers.add(timer);
      return () => void timers.delete(timer);
    },
    /** Gives the delay of the oldest. */
    next() {
      const [timer] = timers;
      timers.delete(timer);
      timer.fire();
      return timer.delayMs;
    },
  };
}

test("a group's name is measured in bytes as it is stored, and has no mark that is astray or unseen", async () => {
  const most = limit("A group's name");
  const services = [tellerAs('a'.repeat(most + 1))];
  await expect(startNode({ services, data: folder() })).rejects.toThrow(`up to ${most} bytes`);
  expect(checkGroupName('e\u0301'.repeat(most / 2))).toBe('\u00e9'.repeat(most / 2));
  // U+0958 is stored as a letter and a mark, which take twice its bytes.
  const long = ['\u00e9'.repeat(most / 2 + 1), '\u0958'.repeat(Math.ceil((most + 1) / 6))];
  for (const name of [...long, '\u0e31a', 'a \u0301', 'a\ufe0f', 'a\u034f', 'a\u20dd', 'a\u200db', '.a', ''])
    expect(() => checkGroupName(name), JSON.stringify(name)).toThrow(`up to ${most} bytes`);
});

test('groups with names in Hindi and Thai are served, call across domains, and are restored', async () => {
  const [hindi, thai] = ['हिन्दी खाता', 'บัญชี'];
  const [west, east] = await Promise.all([domain({ services: [tellerAs(hindi), namingFile()] }), domain()]);
  await east.node.createGroup(TELLER, { name: thai, properties: { replicas: 1 } });
  await west.bind('east', east.at('http'));
  const body = JSON.stringify([`${thai}@east`, 'note', 'kept']);
  expect((await http(`${west.node.url}/call/${encodeURIComponent(hindi)}/ask`, { body })).json).toBe(1);
  await east.node.close();

  // Some file systems would list a group's folder in this spelling, and it must not become a second group.
  const respelt = join(east.data, 'cafe\u0301');
  cpSync(join(east.data, 'teller'), respelt, { recursive: true });
  await expect(verify(east.data)).rejects.toThrow("in Unicode's form NFC");
  rmSync(respelt, { recursive: true });
  expect(Object.keys((await verify(east.data)).groups)).toEqual(['teller', thai]);
  const again = await domain({ data: (await restore(east.data)).folder });
  expect(await again.node.group(thai).notes()).toEqual(['kept']);
});

test('names, arguments and results cross domains up to their limits, and later calls go on', async () => {
  const group = 'g'.repeat(limit("A group's name"));
  const name = 'd'.repeat(limit("A domain's name"));
  const longest = limit('The name of a method that another domain calls');
  const method = 'm'.repeat(longest);
  const source = `export default class { ${method}() { return 1; } text(length) { return 'x'.repeat(length); } }`;
  const services = [join(folder({ [`${group}.ts`]: source }), `${group}.ts`)];
  const [west, east] = await Promise.all([caller(), domain({ services })]);
  for (const each of [name, `${name}d`]) await west.bind(each, east.at('tcp'));
  const [{ teller }, target] = [west, `${group}@${name}`];

  expect(await teller.ask(`${target}d`, method)).toEqual(refusal('unknown-group', `up to ${name.length} of`));
  expect(await teller.ask(target, `${method}m`)).toEqual(refusal('bad-request', 'name'));
  const length = limit("A call's arguments", { nth: 1 });
  expect(await teller.long(target, length + 1, 'x')).toEqual(refusal('too-large', String(length)));
  const most = limit('A result', { section: 'Calls' });
  expect(await teller.ask(target, 'text', most)).toMatchObject({
    code: 'service-error',
    message: expect.stringContaining(`limit of ${most} characters`),
  });
  expect(await teller.ask(target, 'text', most - 2)).toHaveLength(most - 2);
  expect(await teller.ask(target, method)).toBe(1);
});

test('so many calls are under way at once, and more follow with replies or with time', () => {
  const most = limit('Calls under way from one group to another');
  const clock = stillClock();
  const sent: object[] = [];
  const send = () => {
    const before = sent.length;
    while (window.hasRoom()) window.sent(sent[sent.push({}) - 1]);
    return sent.length - before;
  };
  const window = new Window(clock, () => {});
  expect(send()).toBe(most);
  window.answered(sent[2]);
  expect(send()).toBe(3);
  const steps = Array.from({ length: 7 }, () => [clock.next(), send()]);
  expect(steps).toEqual([4, 8, 16, 32, 64, 128, 128].map((count) => [100, count]));
});

test.each([
  ['number', 2, 0],
  ['length', 1024 * 1024, 1],
])('calls that wait for an earlier one are bounded in %s, and none is lost', (_, length, nth) => {
  const figure = limit('Calls that a callee holds for earlier ones', { nth });
  const most = nth === 0 ? figure : figure / length;
  const [turnstile, args] = [new Turnstile(stillClock()), 'x'.repeat(length)];
  const [delivered, refused] = [[] as number[], [] as string[]];
  const enter = (call: number) => {
    const identity = { group: 'shop/ab@east', call, after: call - 1, acknowledged: [], ancestry: [] };
    turnstile.enter(
      'bank',
      { kind: 'call', method: 'pay', args, identity: { kind: 'group', ...identity } },
      () => void delivered.push(call),
      (reply) => refused.push(reply),
    );
  };
  for (let call = 2; call <= most + 2; call++) enter(call);
  expect([delivered, refused]).toEqual([[], [expect.stringMatching(`"overloaded".* ${figure}\\b`)]]);
  enter(1);
  enter(most + 2);
  expect(delivered).toEqual(Array.from({ length: most + 2 }, (_, index) => index + 1));
});

test.runIf(SOAK).each([
  ['number', 0, 1],
  ['length', 1, 2 ** 20],
])(
  'unanswered calls to another domain are bounded in %s, and each that was taken runs once',
  async (_, nth, each) => {
    const files = folder({
      'flood.ts': `import { group } from 'lockstep/service';
      export default class {
        n = 0; add() { return ++this.n; }
        async flood(count, length) {
          const text = 'x'.repeat(length);
          const ends = await Promise.allSettled(Array.from({ length: count }, () => group('flood@east').add(text)));
          return ends.flatMap(({ value, reason }, index) => (value === index + 1 ? [] : [index, reason?.code, reason?.message]));
        }
      }`,
    });
    const services = [join(files, 'flood.ts')];
    const [west, east] = await Promise.all([
      domain({ services: [...services, namingFile()] }),
      domain({ services }),
    ]);
    await west.bind('east', east.at('tcp'));
    const most = limit("A group's unanswered calls to others", { nth });
    const [count, length] = [most / each, Math.max(0, each - '[""]'.length)];
    expect(await west.node.group('flood').flood(count + 1, length)).toEqual([
      count,
      'overloaded',
      expect.stringContaining(`${most}`),
    ]);
    expect(await east.node.group('flood').add()).toBe(count + 1);
  },
);
