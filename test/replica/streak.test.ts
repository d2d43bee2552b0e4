// A member runs a record's calls in one drain of microtasks where it can. No service may be able to tell.
import vm from 'node:vm';
import fc from 'fast-check';
import { expect, onTestFinished, test, vi } from 'vitest';
import type { Entry } from '../../src/logging/entries.js';
import { catchServiceRejections } from '../../src/realm/outside/threads.js';
import { Machine } from '../../src/replica/machine.js';
import { programOf } from '../support/realm.js';
import { runs } from '../support/scale.js';

const METHODS = {
  plain: '() { return this.note("plain"); }',
  quick: 'async () { return this.note("quick"); }',
  fails: 'async () { throw this.note("fails"); }',
  awaits: 'async () { await 0; return this.note("awaits"); }',
  nested: 'async () { return Promise.resolve(this.note("nested")); }',
  thenable: '() { return { then: (resolve) => resolve(this.note("thenable")) }; }',
  sleeps: 'async () { await new Promise((resolve) => setTimeout(resolve, 2)); return this.note("sleeps"); }',
  trails: 'async () { this.later(); return this.note("trails"); }',
  plainTrails: '() { queueMicrotask(() => this.note("microtask")); return this.note("plainTrails"); }',
  arms: '() { new Promise((resolve) => (this.fire = resolve)).then(() => this.note("fired")); }',
  fires: '() { this.fire?.(); return this.done; }',
  plainFires: '() { this.fire?.(); }',
  encodes: 'async () { return { toJSON: () => (this.later(), 1) }; }',
  encodesFiring: 'async () { return { toJSON: () => (this.fire?.(), 2) }; }',
  patched: `() {
    const promise = Promise.resolve(3);
    promise.then = (done) => this.done.then((value) => (done(value), { then: () => this.note("patched") }));
    return promise;
  }`,
};

const serviceWith = (options: string, more = '') =>
  programOf(`export default class {
    static lockstep = { ${options} };
    ${more}
    notes = '';
    done = Promise.resolve(0);
    note(text) { return (this.notes = (this.notes + ' ' + text).slice(-60)); }
    async later() { await 0; await 0; this.note('later'); }
    ${Object.entries(METHODS)
      .map(([name, text]) => text.replace('()', `${name}()`))
      .join('\n')}
  }`);

/** Applies the entries as one record, or else one by one, with a drain for each event. */
function repliesTo(program, methods: string[], isOneRecord: boolean) {
  const genesis = { kind: 'genesis', id: 'a/1', seed: '00'.repeat(32), code: 'c', engine: 'e' } as const;
  const calls = methods.map((method): Entry => ({
    kind: 'call',
    method,
    args: '[]',
    identity: { kind: 'none' },
  }));
  const entries = [genesis, ...calls].map((entry, index) => ({ time: index >> 1, entry }));
  const machine = new Machine(program, genesis, 0, { ready() {}, checkpoint() {}, rejected() {} });
  const entryAt = (position: number) => entries[position - 1];
  while (machine.position < entries.length)
    machine.apply(entryAt(machine.position + 1), isOneRecord ? entryAt : undefined);
  return [machine.outputs.take().replies.join(''), machine.digest, machine.wakeAt];
}

test.each([
  '',
  "scheduling: 'concurrent'",
  "scheduling: 'concurrent', threads: (method) => method.length % 2",
])('calls give the same replies in one drain as in many, with { %s }', async (options) => {
  onTestFinished(catchServiceRejections());
  const program = await serviceWith(options);
  const methods = fc.array(fc.constantFrom(...Object.keys(METHODS), 'quick', 'plain', 'arms'), {
    minLength: 30,
    maxLength: 60,
  });
  fc.assert(
    fc.property(methods, (each) => {
      expect(repliesTo(program, each, true)).toEqual(repliesTo(program, each, false));
    }),
    { numRuns: runs(15) },
  );
});

/** A `then` that makes no promise, and so calls no hook. */
const unhooked = (symbol: string) => `odd() {
  const promise = (this.kept ??= Promise.resolve(0));
  promise.constructor = { [${symbol}]: class { constructor(executor) { executor(() => {}, () => {}); } } };
  promise.then(() => this.note('late'));
}`;

test.each([
  ['a species that is no promise', unhooked('Symbol.species')],
  [
    'Array.fromAsync',
    "async odd() { Array.fromAsync?.({ length: 3, 0: this.done, 1: this.done, 2: this.done }).then(() => this.note('late')); }",
  ],
])('microtasks that no hook sees keep their order, with %s', async (_, method) => {
  const program = await serviceWith('', method);
  const methods = ['odd', 'plain', 'odd', 'plain', 'quick'];
  expect(repliesTo(program, methods, true)).toEqual(repliesTo(program, methods, false));
});

test("one that the code hides has still run by the end of its record, whatever the host's promises do", async () => {
  const program = await serviceWith('', unhooked("Symbol['spe'.concat('cies')]"));
  const genesis = { kind: 'genesis', id: 'a/1', seed: '00'.repeat(32), code: 'c', engine: 'e' } as const;
  const machine = new Machine(program, genesis, 0, { ready() {}, checkpoint() {}, rejected() {} });
  machine.apply({ time: 0, entry: genesis });
  for (const method of ['odd', 'odd', 'plain'])
    machine.apply(
      { time: 0, entry: { kind: 'call', method, args: '[]', identity: { kind: 'none' } } },
      () => undefined,
    );
  expect(machine.outputs.take().replies.join('')).toMatch('4 =" late late plain"');
});

test.each(['quick', 'plain'])('a hundred calls of %s() need no more drains than one does', async (method) => {
  const program = await serviceWith('');
  const scripts = vi.spyOn(vm.Script.prototype, 'runInContext');
  onTestFinished(() => scripts.mockRestore());
  const drains = (calls: number) => {
    scripts.mockClear();
    expect(repliesTo(program, Array(calls).fill(method), true)[0]).toMatch(`${calls + 1} =`);
    return scripts.mock.calls.length;
  };
  drains(1);
  expect(drains(100)).toBe(drains(1));
});
