import fc from 'fast-check';
import { expect, test } from 'vitest';
import { concurrent, serial } from '../../src/scheduler/policies.js';
import { Scheduler } from '../../src/scheduler/scheduler.js';
import { runs } from '../support/scale.js';

const step = fc.tuple(fc.constantFrom('call', 'call', 'call', 'tick', 'mark'), fc.nat(3), fc.nat(5));

/** A call's argument says what it does: end, sleep, or end and leave a timer behind. */
function transcript(policy, script: [string, number, number][], way: 'request' | 'requestLast') {
  const scheduler = new Scheduler('a/1', 0);
  scheduler.open(scheduler.boot(), { policy, operationTimeoutMs: 1000, checkpointHoldMs: 6 });
  const seen: unknown[] = [];
  let ids = 0;
  script.forEach(([kind, number, deed], position) => {
    scheduler.advance(scheduler.now + number);
    const key = [undefined, undefined, 'x', 'y'][number];
    if (kind === 'call') scheduler[way]({ position, method: 'm', args: `${deed}`, key, caller: undefined });
    if (kind === 'mark') scheduler.mark();
    for (let decision; (decision = scheduler.next());) {
      seen.push(decision.kind === 'checkpoint' ? scheduler.snapshot() : decision);
      const action = { kind: 'callback', periodMs: undefined, isData: decision.args === '5' } as const;
      if (decision.args >= '3')
        scheduler.startTimer(decision.thread, ++ids, scheduler.now + 4, 'timer', action);
      if (decision.thread && decision.args !== '3') scheduler.finish(decision.thread);
    }
    seen.push(scheduler.wakeAt);
  });
  return seen;
}

test('a request that skips the queues leads to the same decisions as one that goes through them', () => {
  const policies = fc.constantFrom(serial, concurrent(2), concurrent(100));
  fc.assert(
    fc.property(policies, fc.array(step, { maxLength: 40, size: 'max' }), (policy, script) => {
      expect(transcript(policy, script, 'requestLast')).toEqual(transcript(policy, script, 'request'));
    }),
    { numRuns: runs(200) },
  );
});
