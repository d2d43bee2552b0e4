import { renameSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import type { Attempt, Ending } from '../../src/base/performer.js';
import { returned, threw } from '../../src/base/reply.js';
import { RealEffects } from '../../src/platform/effects.js';
import { folder, project } from '../support/files.js';
import { inlineNode } from '../support/inline.js';
import { MemoryDisk } from '../support/memory-disk.js';
import { mock, programAt } from './support.js';

const ignore = () => undefined;

function programOf(source: string) {
  const head = `import { effect, group } from 'lockstep/service'; import { ask } from './io.js';`;
  const files = { 'a.js': head + source, 'io.js': `'use effects'; export async function ask() {}` };
  return programAt(join(folder(files), 'a.js'));
}

/** Answers `ask(word)` with the word. It never answers "never", nor "later" the first time. */
function world() {
  const [attempts, cancelled] = [[] as Attempt[], [] as string[]];
  const asked = (): string[] => attempts.map(({ args }) => JSON.parse(args)[0]);
  const perform = (attempt: Attempt, onEnd: (ending: Ending) => void) => {
    const [word] = JSON.parse(attempt.args);
    const isHeld = word === 'never' || (word === 'later' && !asked().includes(word));
    attempts.push(attempt);
    const reply = word === 'throw' ? threw(new Error(word)) : returned(word);
    if (!isHeld) queueMicrotask(() => onEnd({ reply }));
    return () => void cancelled.push(word);
  };
  return {
    attempts,
    cancelled,
    asked,
    options: { disk: new MemoryDisk(), replicas: 1, effects: { perform } },
  };
}

test('an effect that a crash interrupts runs again under its key and its own code, though the project was edited and moved', async () => {
  const io = (version: string) => `'use effects';
    import { readFileSync } from 'node:fs';
    import { currentEffect } from 'lockstep/service';
    export async function ask(url) {
      await fetch(url, { headers: { 'idempotency-key': currentEffect().idempotencyKey } });
      return '${version} ' + readFileSync(new URL('note.txt', import.meta.url));
    }`;
  const root = project({
    'here/a.js': `import { ask } from './io.js';
      export default class { #got = []; async ask(url) { this.#got.push(await ask(url)); } got() { return this.#got; } }`,
    'here/io.js': io('old'),
    'here/note.txt': 'note',
  });
  const server = await mock(({ response }, count) => count > 1 && response.end());
  const options = { disk: new MemoryDisk(), replicas: 1 };
  const first = await inlineNode({ a: await programAt(join(root, 'here/a.js')) }, options);
  first.group('a').ask(server.url).catch(ignore);
  await expect.poll(() => server.seen).toHaveLength(1);
  await first.crash();
  await expect.poll(() => server.seen[0].response.destroyed).toBe(true);

  renameSync(join(root, 'here'), join(root, 'there'));
  writeFileSync(join(root, 'there/io.js'), io('new'));
  const second = await inlineNode({ a: await programAt(join(root, 'there/a.js')) }, options);
  await second.group('a').ask(server.url);
  expect(await second.group('a').got()).toEqual(['old note', 'new note']);
  const keys = server.seen.map(({ key }) => key);
  expect(keys.map((key) => keys.indexOf(key))).toEqual([0, 0, 2]);
});

test('an effect whose abort is in the log does not start again', async () => {
  const a = await programOf(`export default class {
    static lockstep = { scheduling: 'concurrent' };
    #stop = new AbortController();
    wait() { return effect(ask, { signal: this.#stop.signal })('never').catch(() => 'aborted'); }
    abort() { this.#stop.abort(); }
    get() { return ask('get'); }
  }`);
  const { asked, options } = world();
  const first = await inlineNode({ a }, options);
  first.group('a').wait().catch(ignore);
  await expect.poll(asked).toEqual(['never']);
  // The call is logged, and no member hears of it before the crash.
  const { position } = first.status();
  first.workers.paused.add(1);
  first.group('a').abort().catch(ignore);
  await expect.poll(() => first.status().position).toBeGreaterThan(position);
  await first.crash();

  const second = await inlineNode({ a }, options);
  expect(await second.group('a').get()).toBe('get');
  expect(await second.domain.checkpoint('a')).toBeGreaterThan(position);
  expect(asked()).toEqual(['never', 'get']);
});

test("a bootstrap's effect is not made again by a restore or an upgrade, and a new one keeps its key through a crash", async () => {
  const source = (words: string[], retries: number) => `export default class {
    static lockstep = { bootstrapReplies: 'callee' };
    async onStart() {
      for (const word of ${JSON.stringify(words)}) this[word] = await effect(ask, { retries: ${retries} })(word);
    }
    read() { return { ...this }; }
  }`;
  const [old, next] = await Promise.all([
    programOf(source(['one'], 0)),
    programOf(source(['one', 'later'], 1)),
  ]);
  const { asked, attempts, options } = world();
  const first = await inlineNode({ a: old }, { ...options, build: async () => next.bundle });
  await first.domain.checkpoint('a');
  first.domain.upgrade('a', 'a.js').catch(ignore);
  await expect.poll(asked).toEqual(['one', 'later']);
  await first.crash();
  await (await inlineNode({ a: next }, options)).crash();
  const third = await inlineNode({ a: next }, options);
  expect(await third.group('a').read()).toEqual({ one: 'one', later: 'later' });
  expect(asked()).toEqual(['one', 'later', 'later']);
  expect(attempts[2].idempotencyKey).toBe(attempts[1].idempotencyKey);
});

async function warningsOfFailedStart(step: string, options: object) {
  const a = await programOf(`export default { async onStart() { await ${step}; throw new Error('no'); } };`);
  const texts: string[] = [];
  const starting = inlineNode({ a }, { ...options, report: ({ text }) => texts.push(text) });
  await expect(starting).rejects.toThrow('a failed to start');
  return texts;
}

const KEPT = [expect.stringMatching(/^Its data is kept, because its effects may have changed something/)];

test.each([
  ['throw', []],
  ['act', KEPT],
])(
  'a first start that fails after an effect keeps its data only if it has to: %s',
  async (word, warnings) => {
    expect(await warningsOfFailedStart(`ask('${word}')`, world().options)).toEqual(warnings);
  },
);

test.each([
  ['POST', 'broken', KEPT],
  ['POST', 'refused', []],
  ['GET', 'broken', []],
])('the same after a %s whose connection is %s', async (method, fate, warnings) => {
  const closes: (() => void)[] = [];
  const server = await mock(
    ({ response }) => response.destroy(),
    (close) => closes.push(close),
  );
  if (fate === 'refused') closes[0]();
  else onTestFinished(closes[0]);
  const step = `fetch('${server.url}', { method: '${method}' })`;
  expect(await warningsOfFailedStart(step, { replicas: 1 })).toEqual(warnings);
});

test('stateless members have keys of their own, a pending effect is named, and its group takes it along when deleted', async () => {
  const a = await programOf(`export default class {
    static lockstep = { checkpointHoldMs: 1 };
    get() { return ask('get'); }
    leave() { ask('never'); }
    forge() { return group(':effects').ask(); }
  }`);
  const { attempts, cancelled, options } = world();
  const node = await inlineNode({ a }, { ...options, replicas: 2, style: 'stateless' });
  expect(await Promise.all([1, 2, 3, 4].map(() => node.group('a').get()))).toEqual(Array(4).fill('get'));
  const distinct = (field: keyof Attempt) => new Set(attempts.map((attempt) => attempt[field])).size;
  expect([distinct('caller'), distinct('idempotencyKey')]).toEqual([2, 4]);
  await expect(node.group('a').forge()).rejects.toThrow('No group can be named :effects.');

  await node.domain.configure('a', { style: 'active' });
  await node.group('a').leave();
  await expect(node.domain.checkpoint('a')).rejects.toThrow(/the effect ask\(\), left pending by leave\(\)/);
  expect(cancelled).not.toContain('never');
  await node.domain.deleteGroup('a');
  expect(cancelled).toContain('never');
});

test('a thread that never yields is ended after an abort, its neighbour runs again, and idle threads end', async () => {
  const cwd = folder({
    'a.js': `import { effect } from 'lockstep/service';
      import { hold, spin } from './io.js';
      export default class {
        static lockstep = { scheduling: 'concurrent' };
        #stop = new AbortController();
        hold(url) { return hold(url); }
        spin(url) { return effect(spin, { signal: this.#stop.signal })(url).catch(() => 'aborted'); }
        abort() { this.#stop.abort(); }
      }`,
    'io.js': `'use effects';
      import { get } from 'node:http';
      import { connect } from 'node:net';
      import { currentEffect } from 'lockstep/service';
      export async function hold(url) {
        get(url + '/alive').on('error', () => {});
        await fetch(url + '/hold');
        return currentEffect().attempt;
      }
      export async function spin(url) {
        const socket = connect(new URL(url).port, '127.0.0.1');
        await new Promise((resolve) => socket.on('connect', resolve));
        socket.write('GET /spin HTTP/1.1\\r\\nHost: a\\r\\n\\r\\n');
        Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 60000);
      }`,
  });
  const server = await mock(({ path, response }, count) => {
    if (path === '/hold' && count > 1)
      void expect
        .poll(() => server.at('/alive'))
        .toHaveLength(2)
        .then(() => response.end());
  });
  const effects = new RealEffects({ idleMs: 20, graceMs: 50 });
  onTestFinished(() => effects.close());
  const node = await inlineNode({ a: await programAt(join(cwd, 'a.js')) }, { replicas: 1, effects });
  const neighbour = node.group('a').hold(server.url);
  await expect.poll(() => server.seen).toHaveLength(2);
  const spinning = node.group('a').spin(server.url);
  await expect.poll(() => server.at('/spin')).toHaveLength(1);
  await node.group('a').abort();
  expect([await spinning, await neighbour]).toEqual(['aborted', 2]);
  expect(node.texts()).toEqual([expect.stringMatching(/^The effect hold\(\): .* did not answer an abort/)]);
  await expect
    .poll(() => server.at('/alive').map(({ response }) => response.destroyed))
    .toEqual([true, true]);
});
