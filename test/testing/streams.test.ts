import { afterEach, expect, test, vi } from 'vitest';
import auction from '../../examples/auction/scenario.js';
import notes from '../../examples/notes/scenario.js';
import { STYLE_NAMES } from '../../src/base/properties.js';
import { Feed } from '../../src/group/feed.js';
import { Backlog } from '../../src/replica/backlog.js';
import { DEFAULT_KINDS } from '../../src/testing/faults.js';
import { SOAK } from '../support/scale.js';
import { campaign, missing } from './campaign.js';
import { failureOf } from './support.js';
import ticker from './ticker.js';

afterEach(() => void vi.restoreAllMocks());

test('the Hono example passes the simulator', async () => {
  const { calls } = await campaign('notes', SOAK ? notes : { ...notes, replicas: 2, operations: 20 }, {
    quick: 2,
    soak: 300,
  });
  expect(calls.ok).toBeGreaterThan(30);
});

test("the auction's subscribers get each event once and in order", async () => {
  const summary = await campaign('auction', auction, { quick: 4, soak: 2000 });
  expect(missing(summary, ['subscriber got events'])).toEqual([]);
});

test('subscribers see no gap through a small backlog, poison calls and stateless stretches', async () => {
  const faults = [...DEFAULT_KINDS, ...Array(6).fill('poison-call')];
  const hazards = { ...ticker, faults, styles: STYLE_NAMES, allowUncaught: true };
  const summary = await campaign('ticker', hazards, { quick: 6, soak: 3000 });
  expect(missing(summary, ['subscriber got events', 'subscriber fell behind the backlog'])).toEqual([]);
});

const { after } = Backlog.prototype;
const { take } = Feed.prototype;
const plant = {
  after: (fake) => vi.spyOn(Backlog.prototype, 'after').mockImplementation(fake),
  lacks: (fake) => vi.spyOn(Backlog.prototype, 'lacks').mockImplementation(fake),
  take: (fake) => vi.spyOn(Feed.prototype, 'take').mockImplementation(fake),
};

test.each([
  [
    'an event that is sent twice',
    'exactly-once',
    /where the log gives/,
    () =>
      plant.after(function (topic, sequence) {
        return after.call(this, topic, sequence < this.last ? sequence - 1 : sequence);
      }),
  ],
  [
    'a gap that is passed over in silence',
    'exactly-once',
    /where the log gives/,
    () => plant.lacks(() => false),
  ],
  [
    'a backlog that a restart forgets',
    'exactly-once',
    /cut off with no event lost/,
    () =>
      plant.take(function (output) {
        const last = output.backlog?.last ?? 0;
        take.call(this, { ...output, backlog: { last, events: [], marks: [], unmarked: last } });
      }),
  ],
  ['a subscriber that hears nothing', 'progress', /lacks events/, () => plant.after(() => [])],
])('%s is found', async (_, check, message, breakIt) => {
  breakIt();
  const failure = await failureOf({
    ...ticker,
    faults: ['crash-node', 'partition'],
    replicas: 1,
    seeds: 200,
  });
  expect(failure).toMatchObject({ check, message: expect.stringMatching(message) });
});
