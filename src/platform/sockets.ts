import { once } from 'node:events';
import { type AddressInfo, connect, createServer, type Socket as NodeSocket } from 'node:net';
import { hasCode } from '../base/disk.js';
import { LockstepError, messageOf } from '../base/errors.js';
import type { Socket, SocketEvents, Sockets } from '../base/sockets.js';
import { bindSocketFile, MAX_PATH_BYTES } from './socket-file.js';

const MAX_CONNECTIONS = 4096;
const CLOSE_GRACE_MS = 1000;

function wire<Events extends SocketEvents>(socket: NodeSocket, attach: (socket: Socket) => Events): Events {
  const events = attach({
    write: (bytes) => socket.write(bytes),
    pause: () => void socket.pause(),
    resume: () => void socket.resume(),
    end() {
      // What is left unread at the close would make the kernel reset the connection, and lose what was written.
      socket.resume().end();
      const grace = setTimeout(() => socket.destroy(), CLOSE_GRACE_MS);
      socket.once('close', () => clearTimeout(grace));
    },
    destroy: () => void socket.destroy(),
  });
  socket.on('data', (bytes: Buffer) => events.data(bytes));
  socket.on('drain', () => events.drain());
  // The error for a host with several addresses has a code, but no message.
  socket.on('error', (error: NodeJS.ErrnoException) => events.closed(error.message || String(error.code)));
  for (const event of ['end', 'close']) socket.on(event, () => events.closed('the other end closed it'));
  return events;
}

export const realSockets: Sockets = {
  async listen(place, accept) {
    const server = createServer({ noDelay: true }, (socket) => wire(socket, accept));
    server.maxConnections = MAX_CONNECTIONS;
    const close = async (remove?: () => Promise<void>): Promise<void> => {
      await Promise.all([once(server.close(), 'close'), remove?.()]);
    };
    try {
      if ('path' in place) {
        const remove = await bindSocketFile(server, place.path);
        return { place, close: () => close(remove) };
      }
      await once(server.listen(place.port, place.host), 'listening');
      return { place: { ...place, port: (server.address() as AddressInfo).port }, close: () => close() };
    } catch (error) {
      if (server.listening) server.close();
      const where = 'path' in place ? place.path : `port ${place.port}`;
      const cause = hasCode(error, 'EADDRINUSE') ? 'another program is using it' : messageOf(error);
      const message = `Can't listen on ${where}: ${cause}. Choose another address with --listen.`;
      throw new LockstepError('port-unavailable', message, { cause: error });
    }
  },

  connect(place, attach) {
    // Node would cut it short, and connect to whatever is there.
    if ('path' in place && Buffer.byteLength(place.path) > MAX_PATH_BYTES)
      throw new Error(`a socket's path has at most ${MAX_PATH_BYTES} bytes`);
    return wire(connect({ ...place, noDelay: true }).unref(), attach);
  },
};
