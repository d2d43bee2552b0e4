import { once } from 'node:events';
import { readdirSync, readFileSync } from 'node:fs';
import { createServer, type IncomingMessage, type ServerResponse } from 'node:http';
import type { AddressInfo } from 'node:net';
import { join } from 'node:path';
import { buffer } from 'node:stream/consumers';
import { onTestFinished } from 'vitest';
import { buildBundle } from '../../src/realm/bundle/build.js';
import { buildPrelude } from '../../src/realm/bundle/prelude.js';

export interface Seen {
  readonly path: string;
  readonly key: string;
  readonly request: IncomingMessage;
  readonly response: ServerResponse;
  readonly body: Buffer;
}

/** A server on loopback. A request that `answer` leaves alone stays open. */
export async function mock(
  answer: (seen: Seen, count: number) => unknown = () => undefined,
  later: (cleanUp: () => void) => void = onTestFinished,
) {
  const seen: Seen[] = [];
  const at = (path: string) => seen.filter((each) => each.path === path);
  const server = createServer(async (request, response) => {
    const key = String(request.headers['idempotency-key']);
    const each = { path: request.url!, key, request, response, body: await buffer(request) };
    seen.push(each);
    answer(each, at(each.path).length);
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  later(() => {
    server.close();
    server.closeAllConnections();
  });
  return { url: `http://127.0.0.1:${(server.address() as AddressInfo).port}`, seen, at };
}

export const programAt = async (file: string) => ({
  prelude: await buildPrelude(),
  bundle: await buildBundle(file),
});

/** All that is stored under a folder. */
export const bytesIn = (path: string) =>
  Buffer.concat(
    readdirSync(path, { recursive: true, withFileTypes: true })
      .filter((entry) => entry.isFile())
      .map((entry) => readFileSync(join(entry.parentPath, entry.name))),
  );
