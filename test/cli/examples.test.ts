import { expect, test } from 'vitest';
import { launch } from '../support/process.js';

test('the racy example diverges on plain Node and agrees under Lockstep', async () => {
  const running = launch(['examples/race/main.js']);
  expect(await running.exited).toBe(0);
  const [plain, lockstep] = running.output
    .split('Under Lockstep')
    .map((part) => part.match(/(?<=: )[a-p ]{31}$/gm)!);
  expect([plain.length, lockstep.length]).toEqual([3, 3]);
  expect(new Set(plain).size).toBeGreaterThan(1);
  expect(new Set(lockstep).size).toBe(1);
});
