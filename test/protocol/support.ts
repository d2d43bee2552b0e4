import { once } from 'node:events';
import { type AddressInfo, connect, createServer, type Socket } from 'node:net';
import { join } from 'node:path';
import { onTestFinished } from 'vitest';
import { ROOT } from '../support/files.js';

export const DESK = join(ROOT, 'test/services/desk.ts');

/** A TCP proxy to a loopback address, which can lose what passes, with every connection left open. */
export async function proxyTo(target: string) {
  const url = new URL(target);
  const sockets = new Set<Socket>();
  const cut = () => sockets.forEach((socket) => socket.destroy());
  const server = createServer((client) => {
    const node = connect(Number(new URL(proxy.target).port), '127.0.0.1');
    for (const [from, to, way] of [
      [client, node, 'requests'],
      [node, client, 'replies'],
    ] as const) {
      sockets.add(from);
      from.on('data', (bytes) => proxy.loses.includes(way) || to.write(bytes));
      from.on('error', () => undefined).on('close', () => to.destroy());
    }
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => {
    server.close();
    cut();
  });
  url.port = String((server.address() as AddressInfo).port);
  const proxy = { address: url.href, target, loses: [] as ('requests' | 'replies')[], cut };
  return proxy;
}
