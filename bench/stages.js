// Where a call's time goes. For this part alone, the methods at the borders of its stages note the time.
import { Gate } from '../dist/group/gate.js';
import { FileLog } from '../dist/logging/file-log.js';
import { median, rate, whole } from './figures.js';
import { printTable } from './gauges.js';
import { withNode } from './nodes.js';

/** Has `records` say, in order, when each record was appended, durable and computed. Returns what ends that. */
function probe(records) {
  const [{ append }, { take }] = [FileLog.prototype, Gate.prototype];
  let computed = 0;
  FileLog.prototype.append = function (count, ...rest) {
    const record = { last: this.last + count, appendedAt: performance.now() };
    const appending = append.call(this, count, ...rest);
    records.push(record);
    appending.then(() => (record.durableAt = performance.now()));
    return appending;
  };
  Gate.prototype.take = function (link, results) {
    while (records[computed]?.last <= results.through) records[computed++].computedAt = performance.now();
    take.call(this, link, results);
  };
  return () => ([FileLog.prototype.append, Gate.prototype.take] = [append, take]);
}

async function stagesOf(counter, callers, calls) {
  const [records, spans] = [[], []];
  const stop = probe(records);
  await rate(callers, calls, async () => {
    const calledAt = performance.now();
    await counter.add(1);
    spans.push([calledAt, performance.now()]);
  }).finally(stop);
  let next = 0;
  // Calls are answered in the order of the log, and each goes with the first record that is appended after it.
  const stages = spans.map(([calledAt, answeredAt]) => {
    while (records[next].appendedAt < calledAt) next++;
    const { appendedAt, durableAt, computedAt } = records[next];
    const borders = [calledAt, appendedAt, durableAt, computedAt, answeredAt];
    return [...borders.slice(1).map((time, index) => time - borders[index]), answeredAt - calledAt];
  });
  const medians = stages[0].map((_, index) => whole(1000 * median(stages.map((each) => each[index]))));
  return [whole(callers), ...medians, whole(calls / records.length)];
}

export default function stages() {
  return withNode(['counter'], async (node) => {
    const counter = node.group('counter');
    const rows = [];
    for (const [callers, calls] of [
      [1, 20_000],
      [64, 200_000],
      [1024, 400_000],
    ]) {
      await stagesOf(counter, callers, calls);
      rows.push(await stagesOf(counter, callers, calls));
    }
    printTable(
      'A call in process, median µs in each stage',
      ['Callers', 'Queue', 'Sync', 'Execute', 'Reply', 'Whole call', 'Calls a record'],
      rows,
    );
  });
}
