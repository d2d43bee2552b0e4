// Each test breaks Lockstep by patching it from here, and the simulator has to notice within 200 seeds.
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterEach, expect, test, vi } from 'vitest';
import seats from '../../examples/seats/scenario.js';
import { Callers } from '../../src/group/callers.js';
import { Members } from '../../src/group/members.js';
import { Router } from '../../src/group/router.js';
import { Sequencer } from '../../src/group/sequencer.js';
import { DuplicateFilter } from '../../src/replica/filter/filter.js';
import { Outbox } from '../../src/replica/outbox.js';
import { simulate } from '../../src/testing.js';
import { folder, ROOT } from '../support/files.js';
import market from './market.js';
import { failure, ledger } from './planting.js';

afterEach(() => void vi.restoreAllMocks());

const shop = { ...market, invariants: undefined };

test('a duplicate filter that is left out of the checkpoint is found', async () => {
  const empty = new DuplicateFilter().snapshot();
  vi.spyOn(DuplicateFilter.prototype, 'snapshot').mockImplementation(() => empty);
  expect((await failure(ledger)).check).toBe('recovery');
});

test('a nested call that is repeated on replay is found', async () => {
  // The repeat gets a number of its own, as it would if the count of calls were lost.
  const { repeatAll } = Outbox.prototype;
  vi.spyOn(Outbox.prototype, 'repeatAll').mockImplementation(function (this: Outbox) {
    return repeatAll.call(this).map(({ entry, ...send }) => {
      const identity = entry.kind === 'call' && { ...entry.identity, call: send.call + 0.5, after: 0 };
      return { ...send, entry: { ...entry, identity } as typeof entry };
    });
  });
  const { check, message } = await failure(shop);
  expect(check).toBe('exactly-once');
  expect(message).toContain('though no client or group made that call');
});

test.each([
  ['its invariant', 'invariants', { model: false }],
  ['the service run alone', 'linearizability', { invariants: undefined }],
] as const)(
  'the race in the seats example is found by %s, and shrinks to two calls',
  async (_, check, options) => {
    const error = await failure({ ...seats, ...options, shrink: true });
    expect(error.check).toBe(check);
    expect(error.plan.steps).toMatchObject([{ draws: [0, 0] }, { draws: [0, 0] }]);
  },
);

test('a filter that takes every retry for a new call is found', async () => {
  vi.spyOn(DuplicateFilter.prototype, 'check').mockReturnValue(undefined);
  expect((await failure(ledger)).message).toMatch(/exactly-once\. ledger\.add\('#\d+'\) ran twice/);
});

test('a call that ran though its caller was told otherwise is found', async () => {
  const { submit } = Sequencer.prototype;
  vi.spyOn(Sequencer.prototype, 'submit').mockImplementation(function (this: Sequencer, submission) {
    submit.call(this, submission);
    if (submission.entry.kind === 'call') submission.refused?.('!{"code":"deadlock","message":"No."}');
  });
  expect((await failure(ledger)).message).toContain('though its caller was told that it had not');
});

test('a reply that goes to the wrong caller is found', async () => {
  const { answer } = Callers.prototype;
  vi.spyOn(Callers.prototype, 'answer').mockImplementation(function (this: Callers, position, reply) {
    answer.call(this, position, reply.replace('"index":7', '"index":8') as typeof reply);
  });
  expect((await failure(ledger)).message).toMatch(/durability\. Client \d was told .*index: 8.* but the log/);
});

test('a retry that is never joined to its running call is found', async () => {
  vi.spyOn(Callers.prototype, 'join').mockImplementation(() => undefined);
  const workload = ({ ledger }) => ledger.add('slow', 20);
  expect((await failure({ ...ledger, workload })).message).toMatch(
    /progress\. .* though the service had answered it/,
  );
});

test('a member that is never replaced is found', async () => {
  vi.spyOn(Members.prototype, 'takeOut').mockImplementation(() => undefined);
  const faults = [{ fault: 'crash-member', after: 3 }] as const;
  expect((await failure({ ...ledger, faults, replicas: 3 })).message).toMatch(
    /progress\. .*members that have not caught up/,
  );
});

test('a nested call that is not sent again after a crash is found', async () => {
  const { route } = Router.prototype;
  vi.spyOn(Router.prototype, 'route').mockImplementation(function (this: Router, from, output) {
    if (output.kind !== 'send' || !output.isRepeat) route.call(this, from, output);
  });
  expect((await failure(shop)).check).toBe('progress');
});

test("the guide's fix for that race passes", async () => {
  const fix = /^static lockstep = .*threads.*$/m.exec(
    readFileSync(join(ROOT, 'docs/testing.md'), 'utf8'),
  )![0];
  const fixed = readFileSync(seats.services[0], 'utf8').replace(/static lockstep = .*/, fix);
  const services = [join(folder({ 'seats.ts': fixed }), 'seats.ts'), seats.services[1]];
  expect((await simulate({ ...seats, services, seeds: 10 })).seeds).toBe(10);
});
