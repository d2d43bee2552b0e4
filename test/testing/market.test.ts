import { expect, test } from 'vitest';
import { CHANGES, CRASHES, DEFAULT_KINDS, MOMENTS } from '../../src/testing/faults.js';
import { SOAK } from '../support/scale.js';
import { campaign, missing } from './campaign.js';
import market from './market.js';

const PATHS = [
  ...DEFAULT_KINDS.map((kind) => `fault ${kind}`),
  ...['lost', 'repeated', 'delayed', 'overtaken'].map((what) => `message ${what}`),
  ...['requests', 'replies'].map((what) => `${what} cut off by a partition`),
  ...['a checkpoint', "the log's first entry"].flatMap((start) => [
    `member rebuilt from ${start}`,
    `member recovered with its node from ${start}`,
  ]),
  ...['retry', 'repeated nested call'].flatMap((call) => [
    `${call} got the retained reply`,
    `${call} joined its running call`,
  ]),
  'checkpoint stored',
  'code upgraded',
  'successor sent what had not left',
  'checkpoint given up for a long operation',
  'log trimmed',
  'log written again after a full disk',
  'node restarted after a failed sync',
  'start refused as data-damaged',
  'torn tail cut',
  'unacknowledged record survived a crash',
];
const RARE_PATHS = [
  'checkpoint failed on the disk',
  ...CHANGES.filter((kind) => kind !== 'checkpoint').map((kind) => `${kind} completed`),
  ...['crashed', 'hung', 'slow'].map((cause) => `member taken out as ${cause}`),
  "member rebuilt from a donor's state",
  'backup took over from a checkpoint',
  ...CRASHES.flatMap((crash) => MOMENTS.map((moment) => `${crash} at ${moment}`)),
  'call refused as its session had expired',
  'start refused as storage-failed',
  'fell back from a damaged checkpoint',
];

test('three groups that use every feature keep every promise, under every fault and recovery path', async () => {
  const summary = await campaign('market', market, { quick: 80, soak: 4000 });
  expect(missing(summary, SOAK ? [...PATHS, ...RARE_PATHS] : PATHS)).toEqual([]);
  expect(summary.reached['linearizability left undecided'] ?? 0).toBeLessThan(summary.seeds / 20);
});
