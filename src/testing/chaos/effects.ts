/** Serves a scenario's fakes to the real node, which sends each attempt here in place of making it. */
import { once } from 'node:events';
import { type AddressInfo, createServer, type Socket } from 'node:net';
import { createInterface } from 'node:readline';
import type { Attempt, Performer } from '../../base/performer.js';

export interface FakeServer {
  /** Node's flags for a child that is to use it. */
  readonly flags: readonly string[];
  close(): void;
}

/** A connection carries a line of JSON each way. It is closed early to cancel the attempt, as a kill does too. */
export async function serveFakes(
  performer: Performer,
  onError: (error: unknown) => void,
): Promise<FakeServer> {
  const sockets = new Set<Socket>();
  const token = crypto.randomUUID();
  const server = createServer((socket) => {
    sockets.add(socket);
    socket.on('close', () => sockets.delete(socket));
    const lines = createInterface(socket).on('error', () => socket.destroy());
    lines.once('line', (line) => {
      if (!line.startsWith(token)) return void socket.destroy();
      const attempt = JSON.parse(line.slice(token.length)) as Attempt;
      socket.on(
        'close',
        performer.perform(attempt, (ending) => socket.end(JSON.stringify(ending))),
      );
    });
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  server.on('error', onError);
  const preload = new URL('divert.js', import.meta.url);
  preload.search = `port=${(server.address() as AddressInfo).port}&token=${token}`;
  return {
    flags: ['--import', preload.href],
    close() {
      server.close();
      for (const socket of sockets) socket.destroy();
    },
  };
}
