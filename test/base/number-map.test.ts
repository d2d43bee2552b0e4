import fc from 'fast-check';
import { expect, test } from 'vitest';
import { NumberMap } from '../../src/base/number-map.js';
import { runs } from '../support/scale.js';

const KINDS = ['append', 'append', 'append', 'oldest', 'oldest', 'any', 'thin', 'drain', 'set'] as const;

test('a NumberMap gives what a Map does, in the same order', () => {
  const step = fc.tuple(fc.constantFrom(...KINDS), fc.nat(120), fc.integer({ min: 1, max: 3 }));
  fc.assert(
    fc.property(fc.array(step, { maxLength: 40, size: 'max' }), (script) => {
      const [map, plain] = [new NumberMap<number>(), new Map<number, number>()];
      let [last, values] = [0, 0];
      const set = (key: number) => (map.set(key, values), plain.set(key, values++));
      const take = (key: number) => {
        if (map.take(key) !== plain.get(key)) throw new Error(`It took something else for ${key}.`);
        plain.delete(key);
      };
      for (const [kind, count, stride] of script) {
        if (kind === 'append') for (let n = 0; n < count; n++) set((last += stride));
        if (kind === 'oldest') [...plain.keys()].slice(0, count).forEach(take);
        if (kind === 'any') take(last - count);
        if (kind === 'set') set(last - count);
        if (kind === 'thin' || kind === 'drain')
          for (const key of map.keys()) if (kind === 'drain' || key % 7 > 0) take(key);
        expect([map.size, [...map]]).toEqual([plain.size, [...plain]]);
        const keys = Array.from({ length: 200 }, (_, back) => last + 2 - back);
        expect(keys.map((key) => map.get(key))).toEqual(keys.map((key) => plain.get(key)));
      }
    }),
    { numRuns: runs(40) },
  );
});
