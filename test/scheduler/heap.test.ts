import fc from 'fast-check';
import { expect, test } from 'vitest';
import { Queue } from '../../src/base/queue.js';
import { Heap } from '../../src/scheduler/heap.js';
import { runs } from '../support/scale.js';

const steps = fc.array(fc.tuple(fc.constantFrom('push', 'push', 'push', 'pop', 'cancel'), fc.nat(1e6)), {
  maxLength: 6000,
  size: 'max',
});

test('the heap gives what a sorted list does, with stale items left out', () => {
  fc.assert(
    fc.property(steps, (script) => {
      const heap = new Heap<{ key: number; live: boolean }>(
        (a, b) => a.key < b.key,
        (item) => item.live,
      );
      const naive: { key: number; live: boolean }[] = [];
      script.forEach(([step, number], index) => {
        if (step === 'pop') expect(heap.pop()).toBe(naive.shift());
        else if (step === 'cancel')
          naive.splice(number % (naive.length + 1), 1).forEach((item) => (item.live = false));
        else {
          const item = { key: number + index / 1e4, live: true };
          heap.push(item);
          naive.splice(naive.findLastIndex(({ key }) => key < item.key) + 1, 0, item);
        }
      });
      expect(heap.sorted()).toEqual(naive);
    }),
    { numRuns: runs(15) },
  );
});

test('the queue gives what an array does', () => {
  fc.assert(
    fc.property(steps, (script) => {
      const [queue, naive] = [new Queue<number>(), [] as number[]];
      for (const [step, number] of script) {
        if (step === 'push' && number % 3 > 0) [queue, naive].forEach((each) => each.push(number));
        else expect(queue.shift()).toBe(naive.shift());
      }
      expect([queue.toArray(), queue.size]).toEqual([naive, naive.length]);
    }),
    { numRuns: runs(15) },
  );
});
