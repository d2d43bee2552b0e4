import { LockstepError } from '../../base/errors.js';
import type { Place, Sockets } from '../../base/sockets.js';
import { quote } from '../../base/text.js';
import type { Protocol } from '../protocol.js';
import type { ChannelClock } from './channel.js';
import { ClientChannel } from './client.js';
import { SERVER_LIMITS, ServerChannel } from './server.js';

function notAnAddress({ href }: URL, example: string): LockstepError {
  return new LockstepError('bad-option', `${quote(href)} is not an address like ${example}.`);
}

function placeOf(address: URL): Place {
  const { protocol, host, hostname, port, pathname, search, hash, username, password } = address;
  const hasMore = search + hash + username + password !== '';
  if (protocol === 'tcp:') {
    if (hasMore || port === '' || pathname.length > 1) throw notAnAddress(address, 'tcp://127.0.0.1:7401');
    return { host: hostname.replace(/^\[|\]$/g, ''), port: Number(port) };
  }
  const wrong = notAnAddress(address, 'unix:///run/bank.sock, with three slashes and an absolute path');
  if (hasMore || host !== '' || pathname.endsWith('/') || pathname.includes('%00')) throw wrong;
  try {
    return { path: decodeURIComponent(pathname) };
  } catch {
    throw wrong;
  }
}

function listeningPlaceOf(address: URL): Place {
  const place = placeOf(address);
  if ('path' in place || /^(?:127(?:\.\d{1,3}){3}|::1)$/.test(place.host)) return place;
  if (place.host === 'localhost') return { ...place, host: '127.0.0.1' };
  throw new LockstepError(
    'bad-option',
    `A node listens only on loopback, which ${quote(address.href)} is not. Use tcp://127.0.0.1:${place.port}.`,
  );
}

/** MessagePack frames over TCP and Unix sockets. The clock's timers should not keep the process alive. */
export function binaryProtocol(
  sockets: Sockets,
  clock: ChannelClock,
  limits = SERVER_LIMITS,
): Required<Protocol> {
  return {
    schemes: ['tcp', 'unix'],
    check: (address, side) => (side === 'accept' ? listeningPlaceOf(address) : placeOf(address)),
    async accept(address, node) {
      const channels = new Set<ServerChannel>();
      const server = await sockets.listen(listeningPlaceOf(address), (socket) => {
        const channel: ServerChannel = new ServerChannel(
          socket,
          clock,
          node,
          () => channels.delete(channel),
          limits,
        );
        channels.add(channel);
        return channel;
      });
      const url = new URL(address);
      if ('port' in server.place) url.port = String(server.place.port);
      return {
        url: url.href,
        close() {
          const closing = server.close();
          for (const channel of channels) channel.leave('The node is stopping.');
          return closing;
        },
      };
    },
    connect: (address, context) =>
      sockets.connect(placeOf(address), (socket) => new ClientChannel(socket, clock, address.href, context)),
  };
}
