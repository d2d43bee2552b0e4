import fc from 'fast-check';
import { expect, test } from 'vitest';
import { launch } from '../support/process.js';
import { runs } from '../support/scale.js';

const HEAP_MB = 96;

/** The engine parses a RegExp outside the heap, so all of the process's memory is looked at too. */
async function fuzz(target: string, count: number) {
  const seed = String(fc.readConfigureGlobal().seed);
  const child = launch([
    `--max-old-space-size=${HEAP_MB}`,
    'test/protocol/fuzzer.js',
    target,
    seed,
    String(count),
  ]);
  expect(await child.exited, `SEED=${seed}\n${child.output}`).toBe(0);
  const { accepted, refused, worst, residentMb } = JSON.parse(child.output);
  expect(Math.min(accepted, refused)).toBeGreaterThan(count / 10);
  expect(residentMb).toBeLessThan(300);
  return worst;
}

test('the frame decoder takes any bytes, in any pieces, with room and copying in proportion to what has come', async () => {
  expect((await fuzz('frames', runs(2000))).allocatedPerByte).toBeLessThanOrEqual(5);
});

test('the value decoder takes any text in linear work, and keeps the meaning of what it accepts', async () => {
  const worst = await fuzz('values', runs(5000));
  expect(worst.parsedPerCharacter).toBeLessThanOrEqual(1);
  expect(worst.hashedKeys).toBe(0);
  expect(worst.digitsSquaredPerCharacter).toBeLessThanOrEqual(100_000);
  expect(worst.regExpLength).toBeLessThanOrEqual(8192);
  expect(worst.propertyEscapes).toBe(256);
});
