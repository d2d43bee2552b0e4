import { hash } from 'node:crypto';
import { mkdtemp, readFile, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import fc from 'fast-check';
import { expect, onTestFinished, test } from 'vitest';
import { CallError } from '../../src/base/errors.js';
import { encodeArguments } from '../../src/base/remote.js';
import { encodeBatch, type Entry } from '../../src/logging/entries.js';
import { type Call, Evidence, type Happening, type Violation } from '../../src/testing/evidence.js';
import { failureOf } from '../../src/testing/failure.js';
import { NEVER, type Plan } from '../../src/testing/plan.js';
import { prepare, type Prepared } from '../../src/testing/scenario.js';
import { runPlan } from '../../src/testing/simulator/run.js';
import { timelineOf } from '../../src/testing/timeline/page.js';
import type { Run } from '../../src/testing/verdict.js';
import { runs, SOAK } from '../support/scale.js';

const HEADING = { title: 'It failed', command: 'npm test' };
const PLAN: Plan = {
  format: 1,
  seed: 7,
  replicas: 1,
  checkpointEvery: NEVER,
  segmentBytes: 65_536,
  jitter: false,
  isEager: false,
  clients: [{ identity: 'session' }, { identity: 'session' }],
  steps: [1, 2].map((seed) => ({ operation: 'book', seed, gapMs: 0 })),
};

function callOf(call: number, end: number, more: Partial<Call> = {}): Call {
  return {
    ...{ client: 1, group: 'bank', method: 'pay', args: [call], call, return: end, outcome: 'ok' },
    ...{ result: true, error: undefined, step: 0, timeoutMs: 1000, attempts: [call] },
    ...{ identities: new Set<string>(), reply: undefined, ...more },
  };
}

/** A run that was never run, so that it can hold anything. */
function runOf(
  calls: Call[],
  happenings: Happening[] = [],
  violations: Violation[] = [],
  group = 'bank',
): Run {
  const evidence = new Evidence(
    { programs: new Map([[group, { bundle: { id: '' } }]]) } as unknown as Prepared,
    () => 0,
  );
  for (const call of calls) evidence.calls.push(call);
  evidence.happenings.push(...happenings);
  return { plan: PLAN, evidence, violations };
}

const textOf = (html: string) =>
  html.replace(/<[^>]*>/g, '').replace(/&#(\d+);/g, (_, code: string) => String.fromCharCode(Number(code)));

function marksOf(html: string) {
  const pattern =
    /<a id="m\d+" href="#e\d+" class="mark (.*?)" style="left:(\d+)px;width:(\d+)px">(.*?)<\/span>/gs;
  return [...html.matchAll(pattern)].map(([, classes = '', left, width, label = '']) => ({
    classes: classes.split(' '),
    left: Number(left),
    right: Number(left) + Number(width),
    label: textOf(label),
  }));
}

function lanesOf(html: string): Record<string, string[]> {
  const lanes = html.split('<div class="name" title="').slice(1);
  return Object.fromEntries(
    lanes.map((lane) => [lane.slice(0, lane.indexOf('"')), marksOf(lane).map(({ label }) => label)]),
  );
}

const rowsOf = (html: string) =>
  [...html.matchAll(/<tr id=.*?<\/tr>/gs)].map(([row]) => row.split('<td>').slice(1).map(textOf));

test('a real failure writes a page that shows its race, the same each time', async () => {
  const scenario = await prepare({
    services: ['seats', 'payments'].map(
      (name) => new URL(`../../examples/seats/${name}.ts`, import.meta.url),
    ),
    workload: { book: ({ seats }) => seats?.book?.(1, 'ann') },
  });
  const output = await mkdtemp(join(tmpdir(), 'lockstep-timeline-'));
  onTestFinished(() => rm(output, { recursive: true }));
  const write = async () => {
    const { timeline = '' } = await failureOf(await runPlan(scenario, PLAN), { command: 'npm test', output });
    return readFile(timeline, 'utf8');
  };
  const html = await write();
  expect(await write()).toBe(html);
  expect(textOf(html)).toMatch(/First wrong step: linearizability.*npm test.*seed 7 · 2 steps \(2 calls/s);
  const lanes = lanesOf(html);
  expect(Object.keys(lanes)).toEqual([
    'checks',
    'faults',
    'client 1',
    'client 2',
    'node',
    'payments',
    'r1',
    'seats',
  ]);
  expect(lanes['client 2']).toEqual(["seats.book(1, 'ann')\n✓ true"]);
  const blamed = (blame: string) =>
    marksOf(html).flatMap(({ classes, label }) => (classes.includes(blame) ? label : []));
  expect(blamed('first')).toEqual(['✖ first wrong step']);
  expect(blamed('culprit')).toEqual(lanes['client 2']);
  expect(blamed('trail')).toEqual([expect.stringMatching(/^\d.* book$/), expect.stringMatching(/^▸ \d/)]);
  expect(rowsOf(html)).toHaveLength(marksOf(html).length);
});

test('the page loads nothing, and its policy admits only its own script', () => {
  const html = timelineOf(runOf([callOf(1, 2)]), HEADING);
  const scripts = [...html.matchAll(/<script>(.*?)<\/script>/gs)].map(([, code = '']) => code);
  expect(scripts).toHaveLength(1);
  const policy = textOf(/Content-Security-Policy" content="(.*?)"/.exec(html)?.[1] ?? '');
  expect(policy).toContain("default-src 'none';");
  expect(policy).toContain(`script-src 'sha256-${hash('sha256', scripts.join(''), 'base64')}';`);
  expect(html).not.toMatch(/src=|href="[^#]|url\(|@import/);
});

test('outcomes and retries are told in words and signs', () => {
  const error = (message: string) => new CallError('timeout', message);
  const calls = [
    callOf(1, 2, { attempts: [1, 1.25, 1.5] }),
    callOf(3, 4, { outcome: 'failed', error: error('no') }),
    callOf(5, 6, { outcome: 'not-executed', error: error('late') }),
    callOf(7, 8, { outcome: 'unknown', error: error('late') }),
    callOf(9, Infinity, { outcome: 'unknown', client: 0 }),
  ];
  const html = timelineOf(runOf(calls), HEADING);
  expect(marksOf(html).map(({ label }) => label.split('\n')[1])).toEqual([
    '… no reply yet',
    '↻2 · ✓ true',
    "✗ threw 'no'",
    '⊘ timeout (not-executed)',
    '? timeout (unknown)',
  ]);
  expect(rowsOf(html)[0]?.[4]).toContain('Sent again at 1.250 ms, 1.500 ms.');
  expect(rowsOf(html)[4]?.slice(0, 3)).toEqual(['9.000 ms', 'the end', 'client 0 (invariants)']);
});

test('members that never run at once share a lane, and the one at fault is marked', () => {
  const span = (member: string, kind: 'live' | 'recovering', at: number, until: number): Happening => ({
    ...{ lane: `bank/${member}`, kind, at, until, text: '' },
  });
  const spans = [span('r1', 'live', 0, 5), span('r2', 'live', 0, 9), span('r4', 'recovering', 6, 7)];
  spans.push(span('r4', 'live', 7, 9), span('r1#2', 'live', 3000, Infinity));
  const violation = { check: 'recovery', at: 8, member: 'bank/r4', message: 'It differs.' } as const;
  const html = timelineOf(
    runOf([], spans, [violation, { check: 'progress', at: 9, message: 'Stuck.' }]),
    HEADING,
  );
  expect(lanesOf(html)).toMatchObject({
    checks: ['✖ first wrong step', '✖ also progress'],
    'r1, r4, r1#2': ['r1 live', 'r4 recovering', 'r4 live', 'r1#2 live'],
    r2: ['r2 live'],
  });
  expect(marksOf(html).filter(({ classes }) => classes.includes('culprit'))).toMatchObject([
    { label: 'r4 live' },
  ]);
  expect(textOf(html)).toMatch(/It differs\.\s+Also: progress, at 9\.000 ms\. Stuck\..*\+3\.0 s/s);
});

test('a group named like a fixed lane keeps its own', () => {
  const happenings: Happening[] = [
    { lane: 'faults', kind: 'fault', at: 1, text: 'crash-node' },
    { lane: 'faults', kind: 'print', at: 2, text: 'hello' },
  ];
  const html = timelineOf(runOf([], happenings, [], 'faults'), HEADING);
  const [, ofGroup = ''] = html.split('class="lane of-group"');
  expect(marksOf(ofGroup).map(({ label }) => label)).toEqual(['» hello']);
});

test('the axis keeps the order of all calls and returns, however far apart, and no bars collide', () => {
  const time = fc.constantFrom(0, 0.001, 0.002, 0.5, 1, 150, 4000, 9e7);
  const spans = fc.array(fc.tuple(time, fc.oneof(time, fc.constant(Infinity))), { maxLength: 12 });
  fc.assert(
    fc.property(spans, (drawn) => {
      const calls = drawn.map(([at, length], index) => callOf(at, at + length, { args: [index] }));
      const html = timelineOf(runOf(calls), HEADING);
      const marks = marksOf(html);
      const bars = calls.map((call, index) => ({
        ...(marks.find(({ label }) => label.startsWith(`bank.pay(${index})`)) ?? expect.fail('no bar')),
        call,
      }));
      for (const a of bars) {
        for (const b of bars) {
          if (a.call.call < b.call.call) expect(a.left).toBeLessThan(b.left);
          if (a.call.call < a.call.return) expect(a.right < b.left).toBe(a.call.return <= b.call.call);
        }
      }
      for (const row of html.split('<div class="row">').map(marksOf))
        row.slice(1).forEach(({ left }, index) => expect(left).toBeGreaterThan(row[index]?.right ?? NaN));
    }),
    { seed: 1, numRuns: runs(40) },
  );
});

const PLACES = [
  'title',
  'command',
  'group',
  'member',
  'method',
  'argument',
  'result',
  'error',
  'logged',
  'print',
  'fault',
  'message',
] as const;

function pageWith(place: (typeof PLACES)[number], text: string): string {
  const at = (name: typeof place) => (name === place ? text : name);
  const [group, member] = [at('group'), `${at('group')}/${at('member')}`];
  const call = callOf(1, 2, { group, method: at('method'), args: [at('argument')], result: at('result') });
  const run = runOf(
    [call, callOf(3, 4, { group, outcome: 'unknown', error: new CallError('timeout', at('error')) })],
    [
      { lane: member, kind: 'live', at: 0, until: Infinity, text: 'Live' },
      { lane: group, kind: 'print', at: 1, text: at('print') },
      { lane: 'faults', kind: 'fault', at: 1, until: 2, text: at('fault') },
    ],
    [{ check: 'durability', at: 2, call, member, message: at('message') }],
    group,
  );
  const entry: Entry = {
    kind: 'call',
    method: at('logged'),
    args: encodeArguments([at('logged')]),
    identity: { kind: 'none' },
  };
  const payload = encodeBatch({ witnesses: [], entries: [{ time: 0, entry }] });
  run.evidence.journalOf(group).add({ first: 1, count: 1, payload }, 1);
  run.evidence.executions.push({ at: 1.5, group, member, position: 1 });
  return timelineOf(run, { title: at('title'), command: at('command') });
}

test.each(PLACES)('markup and control characters in the %s stay text', (place) => {
  const tagsOf = (html: string) => html.replace(/="[^"<>]*"/g, '').match(/<[^>]*>/g);
  for (const text of ['"><img src=x onerror=f()>', '<!--<script>&lt;', 'a</title></style></a>']) {
    const html = pageWith(place, text);
    // The layout depends on a text's length, and on the slash in a member's name.
    expect(tagsOf(html)).toEqual(tagsOf(pageWith(place, text.replace(/[^/]/g, 'x'))));
    expect(html).not.toContain(text);
    expect(textOf(html)).toContain(text);
  }
  const html = pageWith(place, 'a\0\r\x1b\x7f\x85\u202e\ud800z');
  expect(html).not.toMatch(/[^\P{Cc}\n]|\u202e|\p{Cs}/u);
  expect(html).toMatch(/a\\(u0000|x00)/);
});

test.runIf(SOAK)('a run of 100,000 calls is cut to those around the first wrong step, and says so', () => {
  const calls = Array.from({ length: 100_000 }, (_, at) => callOf(at, at + 0.5, { client: 1 + (at % 8) }));
  const happenings: Happening[] = [
    { lane: 'node', kind: 'live', at: 0, until: Infinity, text: 'Serving' },
    { lane: 'bank', kind: 'print', at: 60_000, text: '<'.repeat(1_000_000) },
  ];
  const violation = { check: 'durability', at: 60_000, call: calls[10], message: 'Lost.' } as const;
  const html = timelineOf(runOf(calls, happenings, [violation]), HEADING);
  expect(html.length).toBeLessThan(2_000_000);
  const rows = rowsOf(html);
  expect(rows.slice(0, 2).map((row) => row[3])).toEqual(['live', '✓ returned, named by the failure']);
  expect(rows.findIndex((row) => row[3] === '✖ first wrong step')).toBe(2 + 1500);
  expect(rows).toHaveLength(3002);
  expect(html).toContain('58,501 earlier events and 38,500 later events');
});
