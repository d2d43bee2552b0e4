// A fresh process with a node under a steady load, half in a session and half with idempotency keys.
import { randomUUID } from 'node:crypto';
import { setTimeout } from 'node:timers/promises';
import { givenSettings, obey } from './fresh.js';
import { folderBytes, MIB, residentMiB } from './gauges.js';
import { withNode } from './nodes.js';

const { callsEachSecond, properties } = givenSettings();
const CALLERS = 64;
const RECORDS = 1000;

async function serve(node, data) {
  const holder = node.group('holder');
  const keyed = () => node.group('holder', { idempotencyKey: randomUUID() });
  const start = performance.now();
  let [isOn, begun, calls] = [true, 0, 0];
  const caller = async () => {
    while (isOn) {
      const number = begun++;
      const earlyMs = start + (1000 * number) / callsEachSecond - performance.now();
      if (earlyMs >= 1) await setTimeout(earlyMs);
      await (number % 2 === 0 ? holder : keyed()).put(number % RECORDS);
      calls++;
    }
  };
  const sample = () => ({
    seconds: (performance.now() - start) / 1000,
    residentMiB: residentMiB(),
    diskMiB: folderBytes(data) / MIB,
    calls,
  });
  await Promise.all([
    obey({ sample }).finally(() => (isOn = false)),
    ...Array.from({ length: CALLERS }, caller),
  ]);
}

await withNode(['holder'], serve, properties);
