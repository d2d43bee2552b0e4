import { readdirSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { median } from './figures.js';

export const MIB = 2 ** 20;
export const residentMiB = () => process.memoryUsage.rss() / MIB;

/** A file may be trimmed away between the listing and the look at it. */
export function folderBytes(folder) {
  const sizeOf = (name) => statSync(join(folder, name), { throwIfNoEntry: false })?.size ?? 0;
  return readdirSync(folder, { recursive: true }).reduce((sum, name) => sum + sizeOf(name), 0);
}

export async function elapsedMs(work) {
  const start = performance.now();
  await work();
  return performance.now() - start;
}

/** As `rate`, but for a time and not a number of calls, so that a slow case takes no longer than a fast one. */
export async function rateFor(callers, durationMs, call) {
  let calls = 0;
  const start = performance.now();
  const caller = async () => {
    for (; performance.now() - start < durationMs; calls++) await call();
  };
  await Promise.all(Array.from({ length: callers }, caller));
  return (1000 * calls) / (performance.now() - start);
}

/** A lone caller's median wait, in microseconds. */
export async function latency(durationMs, call) {
  const waits = [];
  await rateFor(1, durationMs, async () => waits.push(await elapsedMs(call)));
  return 1000 * median(waits);
}

export function printTable(title, header, rows) {
  const lines = [header, header.map(() => '---'), ...rows].map((cells) => `| ${cells.join(' | ')} |`);
  console.log(`\n${title}\n\n${lines.join('\n')}`);
}
