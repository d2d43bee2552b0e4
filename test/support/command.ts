import { once } from 'node:events';
import { createServer, type RequestListener } from 'node:http';
import type { AddressInfo } from 'node:net';
import { format } from 'node:util';
import { onTestFinished, vi } from 'vitest';
import { runCli } from '../../src/cli/cli.js';

/** Runs a command in this process, to save a start. `output` has both streams. */
export async function inProcess(args: string[]) {
  const lines = { log: [] as string[], error: [] as string[], both: [] as string[] };
  const spies = [
    ...(['log', 'error'] as const).map((name) =>
      vi.spyOn(console, name).mockImplementation((...parts) => {
        for (const each of [lines[name], lines.both]) each.push(format(...parts));
      }),
    ),
    ...[process.stdout, process.stderr].map((stream) => vi.spyOn(stream, 'on').mockReturnThis()),
  ];
  try {
    const code = await runCli(args);
    return {
      code,
      stdout: lines.log.join('\n'),
      stderr: lines.error.join('\n'),
      output: lines.both.join('\n'),
    };
  } finally {
    for (const spy of spies) spy.mockRestore();
  }
}

/** The address of a server that stands in for a node until the test ends. */
export async function impostor(listener: RequestListener) {
  const server = createServer(listener).listen(0, '127.0.0.1');
  await once(server, 'listening');
  onTestFinished(() => void server.close().closeAllConnections());
  return `http://127.0.0.1:${(server.address() as AddressInfo).port}`;
}
