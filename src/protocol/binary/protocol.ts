import { assert } from '../../base/assert.js';
import { badOption } from '../../base/bad-option.js';
import type { LockstepError } from '../../base/errors.js';
import { hostToBind, withoutBrackets } from '../../base/hosts.js';
import type { Place, Socket, Sockets } from '../../base/sockets.js';
import { quote } from '../../base/text.js';
import type { Keyring } from '../keyring.js';
import type { Protocol } from '../protocol.js';
import type { ChannelClock } from './channel.js';
import { ClientChannel } from './client.js';
import { farewell, SERVER_LIMITS, ServerChannel } from './server.js';

export interface BinaryOptions {
  readonly limits?: typeof SERVER_LIMITS;
  /** For `tls://`. */
  readonly secureSockets?: Sockets;
  /** At a node. */
  readonly keyring?: Keyring;
  /** At a client. */
  readonly token?: string;
}

function notAnAddress(address: URL, example: string): LockstepError {
  const { href } = Object.assign(new URL(address), { password: '' });
  return badOption(`${quote(href)} is not an address like ${example}.`);
}

function placeOf(address: URL): Place {
  const { protocol, host, hostname, port, pathname, search, hash, username, password } = address;
  const hasMore = search + hash + username + password !== '';
  if (protocol !== 'unix:') {
    if (hasMore || port === '' || pathname.length > 1)
      throw notAnAddress(address, `${protocol}//127.0.0.1:7401`);
    return { host: withoutBrackets(hostname), port: Number(port) };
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
  return 'path' in place ? place : { ...place, host: hostToBind(place.host) };
}

/** MessagePack frames over TCP, TLS and Unix sockets. The clock's timers should not keep the process alive. */
export function binaryProtocol(
  sockets: Sockets,
  clock: ChannelClock,
  { limits = SERVER_LIMITS, secureSockets, keyring, token }: BinaryOptions = {},
): Required<Protocol> {
  const socketsFor = ({ protocol }: URL): Sockets => {
    const chosen = protocol === 'tls:' ? secureSockets : sockets;
    assert(chosen, 'a node that serves TLS has a certificate');
    return chosen;
  };
  return {
    schemes: ['tcp', 'tls', 'unix'],
    check: (address) => void placeOf(address),
    async accept(address, node) {
      const channels = new Set<ServerChannel>();
      const attach = (socket: Socket): ServerChannel => {
        const channel: ServerChannel = new ServerChannel(
          socket,
          clock,
          node,
          () => channels.delete(channel),
          limits,
          keyring,
        );
        channels.add(channel);
        return channel;
      };
      const server = await socketsFor(address).listen(listeningPlaceOf(address), attach, farewell);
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
      socketsFor(address).connect(
        placeOf(address),
        (socket) => new ClientChannel(socket, clock, address.href, context, token),
      ),
  };
}
