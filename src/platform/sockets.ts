import { once } from 'node:events';
import {
  type AddressInfo,
  connect,
  createServer,
  isIP,
  type Server,
  type Socket as NodeSocket,
} from 'node:net';
import * as tls from 'node:tls';
import { badOption } from '../base/bad-option.js';
import { hasCode } from '../base/disk.js';
import { LockstepError, messageOf } from '../base/errors.js';
import type { Place, Socket, SocketEvents, Sockets } from '../base/sockets.js';
import { excessOf, limitConnections } from './admission.js';
import { bindSocketFile, MAX_PATH_BYTES } from './socket-file.js';
import { HANDSHAKE_TIMEOUT_MS, watchHandshakes } from './handshakes.js';
import { reasonOf } from './tls.js';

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
  socket.on('error', (error) => events.closed(reasonOf(error)));
  for (const event of ['end', 'close']) socket.on(event, () => events.closed('the other end closed it'));
  return events;
}

type Listen = Parameters<Sockets['listen']>;

const DEAF: SocketEvents = { data: () => undefined, drain: () => undefined, closed: () => undefined };

/** `event` is the one that gives a socket which is ready for use. */
function takeConnections(server: Server, event: string, accept: Listen[1], farewell: Listen[2]): void {
  // A cluster's own connections draw on the files that callers can't have.
  if (farewell) limitConnections(server, MAX_CONNECTIONS);
  else server.maxConnections = MAX_CONNECTIONS;
  server.on(event, (socket: NodeSocket) => {
    const excess = excessOf(socket);
    if (farewell === undefined || excess === undefined) return void wire(socket, accept);
    wire(socket, (refused) => {
      refused.write(farewell(excess));
      refused.end();
      return DEAF;
    });
  });
}

async function listenAt(server: Server, place: Place, onClose?: () => void): ReturnType<Sockets['listen']> {
  const close = async (remove?: () => Promise<void>): Promise<void> => {
    onClose?.();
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
}

function checked(place: Place): Place {
  // Node would cut it short, and connect to whatever is there.
  if ('path' in place && Buffer.byteLength(place.path) > MAX_PATH_BYTES)
    throw new Error(`a socket's path has at most ${MAX_PATH_BYTES} bytes`);
  return place;
}

export const realSockets: Sockets = {
  listen(place, accept, farewell) {
    const server = createServer({ noDelay: true });
    takeConnections(server, 'connection', accept, farewell);
    return listenAt(server, place);
  },
  connect: (place, attach) => wire(connect({ ...checked(place), noDelay: true }).unref(), attach),
};

/**
 * The same over TLS. `connect` verifies the listener's certificate and name, against `ca` or else Node's own authorities,
 * before any byte that was written leaves. With `isMutual`, a listener accepts only those whose certificate `ca` signed.
 */
export function secureSockets(options: {
  cert?: string | Buffer;
  key?: string | Buffer;
  ca?: string | Buffer;
  isMutual?: boolean;
}): Sockets {
  const { cert, key, ca, isMutual = false } = options;
  // Otherwise any certificate of a public authority would do.
  if (isMutual && !ca?.length) throw badOption('Mutual TLS needs the certificate of an authority.');
  let secureContext: tls.SecureContext | undefined;
  return {
    async listen(place, accept, farewell) {
      if (cert === undefined || key === undefined)
        throw badOption('Listening with TLS needs a certificate and its key.');
      const server = tls.createServer({
        ...{ cert, key, ca, requestCert: isMutual, rejectUnauthorized: true },
        ...{ noDelay: true, handshakeTimeout: HANDSHAKE_TIMEOUT_MS },
      });
      takeConnections(server, 'secureConnection', accept, farewell);
      return listenAt(server, place, watchHandshakes(server));
    },
    connect(place, attach) {
      secureContext ??= tls.createSecureContext({ cert, key, ca });
      const servername = 'host' in place && isIP(place.host) === 0 ? place.host : undefined;
      const socket = tls.connect({ ...checked(place), secureContext, servername, rejectUnauthorized: true });
      return wire(socket.setNoDelay().unref(), attach);
    },
  };
}
