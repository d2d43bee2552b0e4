import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { request } from 'node:http';
import { join } from 'node:path';
import { onTestFinished } from 'vitest';
import { ROOT } from './files.js';

export const CLI = join(ROOT, 'dist/cli/main.js');
export const LEDGER = join(ROOT, 'test/services/ledger.ts');

/** Starts Node with these arguments, `within` another command if one is given. It is killed when the test ends. */
export function launch(args: string[], cwd = ROOT, within: string[] = []) {
  const [command, ...rest] = [...within, process.execPath, ...args];
  const child = spawn(command, rest, { cwd, stdio: ['ignore', 'pipe', 'pipe'] });
  const running = {
    child,
    output: '',
    exited: once(child, 'close').then(([code, signal]) => code ?? signal),
    stop(signal: NodeJS.Signals) {
      child.kill(signal);
      return running.exited;
    },
    /** Resolves to the first group of the pattern, once the output has it. */
    printed: (pattern: RegExp) =>
      new Promise<string>((resolve, reject) => {
        const check = () => {
          const match = pattern.exec(running.output);
          if (match) resolve(match[1]);
        };
        for (const stream of [child.stdout, child.stderr]) stream.on('data', check);
        check();
        void running.exited.then((code) => reject(new Error(`exited with ${code}:\n${running.output}`)));
      }),
  };
  for (const stream of [child.stdout, child.stderr])
    stream.setEncoding('utf8').on('data', (text) => (running.output += text));
  onTestFinished(async () => void (await running.stop('SIGKILL')));
  return running;
}

/** Runs the built command to its end. */
export async function lockstep(args: string[], cwd?: string) {
  const running = launch([CLI, ...args], cwd);
  return { code: await running.exited, output: running.output };
}

/** `lockstep run`, on a free port. */
export async function serve(args: string[], cwd?: string) {
  const running = launch([CLI, 'run', '--port', '0', ...args], cwd);
  return Object.assign(running, { url: await running.printed(/serving on (\S+),/) });
}

/** Unlike `fetch`, this sends any header as it is given. */
export function http(url: string, { method = 'POST', headers = {}, body = '' as string | Uint8Array } = {}) {
  return new Promise<{ status: number; headers: Record<string, unknown>; text: string; json }>(
    (resolve, reject) => {
      request(url, { method, headers }, (response) => {
        response
          .setEncoding('utf8')
          .toArray()
          .then((chunks) => {
            const text = chunks.join('');
            const json =
              /json/.test(response.headers['content-type'] ?? '') && text ? JSON.parse(text) : undefined;
            resolve({ status: response.statusCode!, headers: response.headers, text, json });
          }, reject);
      })
        .on('error', reject)
        .end(body);
    },
  );
}

export const statusOf = async (url: string) =>
  (await http(`${url}/admin/status`, { method: 'GET' })).json.groups;
