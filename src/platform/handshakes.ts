import type { Server, Socket } from 'node:net';

export const HANDSHAKE_TIMEOUT_MS = 10_000;

/**
 * Ends the connections of a TLS server whose handshake fails or takes too long. What it returns ends those that are
 * still in theirs, which nothing else knows of, and which would hold up the server's close.
 */
export function watchHandshakes(server: Server): () => void {
  const pending = new Map<string, Socket>();
  // A TLS socket doesn't give away the one under it, but has the same ends.
  const endsOf = (socket: Socket): string =>
    [socket.localAddress, socket.remoteAddress, socket.remotePort].join(' ');
  server.on('connection', (socket: Socket) => {
    const ends = endsOf(socket);
    pending.set(ends, socket);
    socket.once('close', () => pending.get(ends) === socket && pending.delete(ends));
  });
  server.on('secureConnection', (socket: Socket) => pending.delete(endsOf(socket)));
  server.on('tlsClientError', (_: Error, socket: Socket) => socket.destroy());
  return () => {
    for (const socket of pending.values()) socket.destroy();
  };
}
