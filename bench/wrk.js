import { execFile } from 'node:child_process';
import { randomUUID } from 'node:crypto';
import { createHistogram } from 'node:perf_hooks';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';

const SCRIPT = fileURLToPath(new URL('wrk.lua', import.meta.url));

/** Loads a URL, with an idempotency key on every call. `latencies` is an HdrHistogram of microseconds. */
export async function wrk(url, { callers, seconds, body = '[1]' }) {
  const options = ['-t1', `-c${callers}`, `-d${seconds}s`, '--timeout', '30s', '-s', SCRIPT];
  const args = [...options, url, '--', body, randomUUID().slice(0, 24)];
  const { stdout } = await promisify(execFile)('wrk', args, { maxBuffer: 2 ** 28 }).catch((error) => {
    throw error.code === 'ENOENT' ? new Error('This part needs wrk on PATH: apt-get install wrk.') : error;
  });
  const result = JSON.parse(stdout.slice(stdout.indexOf('{"calls"')));
  if (result.errors > 0) throw new Error(`${result.errors} of ${result.calls} calls to ${url} failed.`);
  const latencies = createHistogram();
  for (const [microseconds, times] of result.latencies)
    for (let time = 0; time < times; time++) latencies.record(Math.max(1, microseconds));
  return { calls: result.calls, rate: (1e6 * result.calls) / result.microseconds, latencies };
}
