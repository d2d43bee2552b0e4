import type { Server, Socket } from 'node:net';

export const HANDSHAKE_TIMEOUT_MS = 10_000;

/** A TLS socket doesn't give away the one under it, but has the same ends. */
export function endsOf(socket: Socket): string {
  return [socket.localAddress, socket.localPort, socket.remoteAddress, socket.remotePort].join(' ');
}

/**
 * Ends the connections of a TLS server whose handshake fails or takes too long. What it returns ends those that are
 * still in theirs, which nothing else knows of, and which would hold up the server's close.
 */
export function watchHandshakes(server: Server): () => void {
  const pending = new Map<string, Socket>();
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
