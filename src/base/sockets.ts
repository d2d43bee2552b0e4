/** Byte streams, as the core sees them. */

export type Place = { readonly host: string; readonly port: number } | { readonly path: string };

export interface Socket {
  /** It keeps the bytes, which must not change. False asks for no more before `drain`. */
  write(bytes: Uint8Array): boolean;
  pause(): void;
  resume(): void;
  /** Lets what was written get out, for a bounded time. */
  end(): void;
  destroy(): void;
}

/** None of these is called before the socket has been handed over, or from within one of its methods. */
export interface SocketEvents {
  /** The bytes are the receiver's to keep. */
  data(bytes: Uint8Array): void;
  drain(): void;
  closed(reason: string): void;
}

/** How the reason begins for which a connection is refused. Clients know it by these words. */
export const TOO_MANY_CONNECTIONS = 'The node has too many connections';

export interface Sockets {
  /**
   * Resolves to the place with its port filled in. `close` resolves once every connection has ended. A listener for callers
   * gives `farewell`: what is sent to a connection that is one too many.
   */
  listen(
    place: Place,
    accept: (socket: Socket) => SocketEvents,
    farewell?: (reason: string) => Uint8Array,
  ): Promise<{ readonly place: Place; close(): Promise<void> }>;
  /** It can be written to at once. It doesn't keep the process alive. */
  connect<Events extends SocketEvents>(place: Place, attach: (socket: Socket) => Events): Events;
}
