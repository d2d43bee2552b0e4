/** Byte streams between hosts. As in TCP, bytes are late or their connection ends, but none is skipped or overtaken. */
import type { Cancel } from '../../../base/environment.js';
import type { Place, Socket, SocketEvents, Sockets } from '../../../base/sockets.js';
import type { Random } from '../../random.js';
import type { Scope } from '../loop.js';

const PORT = 7500;
/** How long it may take, once a way is open again, until the next retransmission. */
const MAX_RETRANSMIT_MS = 400;
const MAX_DELAY_MS = 400;

export const LINK_MODES = ['silent', 'resetting', 'flaky', 'slow'] as const;

/** A fault, while it lasts. */
export interface LinkTrouble {
  /** `silent` lets nothing through, and tells nobody. `resetting` ends every connection that is used, and `flaky` some. */
  readonly mode: (typeof LINK_MODES)[number];
  readonly affects: (from: string, to: string) => boolean;
  readonly random: Random;
}

/** Bytes, the opening of the connection, or why it has ended. */
type Packet = Uint8Array | { readonly opens: true } | string;

interface End {
  readonly host: string;
  /** Both are missing until it has been accepted. */
  scope?: Scope;
  events?: SocketEvents;
  other: End;
  readonly outbox: Packet[];
  readonly inbox: Packet[];
  /** Written, and not yet read at the other end. */
  unreadBytes: number;
  isFull: boolean;
  isPaused: boolean;
  isClosed: boolean;
}

export interface SocketsParts {
  readonly root: Scope;
  readonly latency: () => number;
  /** A writer is asked to wait once so much is unread. */
  readonly bufferBytes: number;
  /** Picks where a write is cut in two. */
  readonly random: Random;
  readonly reach: (path: string) => void;
}

const hostOf = (place: Place): string => ('host' in place ? place.host : place.path);

export class SimulatedSockets {
  readonly #listeners = new Map<string, { readonly scope: Scope; accept(socket: Socket): SocketEvents }>();
  readonly #open = new Set<End>();
  /** Each with the ends whose packets it holds up. */
  readonly #troubles = new Map<LinkTrouble, End[]>();

  constructor(private readonly parts: SocketsParts) {}

  /** As one process sees them. */
  viewFrom(host: string, scope: Scope): Sockets {
    return {
      listen: (_, accept) => {
        if (scope.isAlive) this.#listeners.set(host, { scope, accept });
        const close = (): Promise<void> => {
          if (scope.isAlive) this.#listeners.delete(host);
          return Promise.resolve();
        };
        return Promise.resolve({ place: { host, port: PORT }, close });
      },
      connect: (place, attach) => {
        const [near, far] = [host, hostOf(place)].map((name) => {
          const flags = { isFull: false, isPaused: false, isClosed: false };
          return { host: name, outbox: [], inbox: [], unreadBytes: 0, ...flags } as unknown as End;
        }) as [End, End];
        [near.other, far.other, near.scope, near.isClosed] = [far, near, scope, !scope.isAlive];
        if (scope.isAlive) this.#open.add(near);
        if (scope.isAlive) this.#send(near, { opens: true });
        return (near.events = attach(this.#socketOf(near)));
      },
    };
  }

  /** Its process has ended. If the whole host has, nobody is told. */
  close(host: string, isSilent: boolean): void {
    this.#listeners.delete(host);
    for (const end of this.#open) {
      if (end.host !== host) continue;
      if (isSilent) end.outbox.length = 0;
      this.#close(end, isSilent ? undefined : 'it was reset');
    }
  }

  /** It lasts until what this returns is called. */
  trouble(trouble: LinkTrouble): Cancel {
    const stalled: End[] = [];
    this.#troubles.set(trouble, stalled);
    return () => {
      this.#troubles.delete(trouble);
      for (const end of stalled.splice(0))
        this.parts.root.after(trouble.random.below(MAX_RETRANSMIT_MS), () => this.#carry(end));
    };
  }

  #socketOf(end: End): Socket {
    const close = (): void => {
      if (end.isClosed) return;
      this.#close(end, 'the other end closed it');
      end.scope?.after(0, () => end.events?.closed('it was closed'));
    };
    return {
      write: (bytes) => {
        const { random, bufferBytes } = this.parts;
        if (end.isClosed) return true;
        const cut = random.chance(0.05) ? random.below(bytes.length) : 0;
        if (cut > 0) this.#send(end, new Uint8Array(bytes.subarray(0, cut)));
        this.#send(end, new Uint8Array(bytes.subarray(cut)));
        end.isFull ||= (end.unreadBytes += bytes.length) > bufferBytes;
        return !end.isFull;
      },
      pause: () => void (end.isPaused = true),
      resume: () => {
        end.isPaused = false;
        end.scope?.after(0, () => this.#read(end));
      },
      end: close,
      destroy: close,
    };
  }

  #close(end: End, reason: string | undefined): void {
    end.isClosed = true;
    end.inbox.length = 0;
    this.#open.delete(end);
    if (reason !== undefined) this.#send(end, reason);
  }

  #send(from: End, packet: Packet): void {
    if (from.outbox.push(packet) > 1) return;
    const delayMs = this.#troubleOf(from, 'slow')?.random.magnitude(1, MAX_DELAY_MS) ?? 0;
    this.parts.root.after(this.parts.latency() + delayMs, () => this.#carry(from));
  }

  #troubleOf({ host, other }: End, mode: LinkTrouble['mode']): LinkTrouble | undefined {
    for (const trouble of this.#troubles.keys())
      if (trouble.mode === mode && trouble.affects(host, other.host)) return trouble;
    return undefined;
  }

  #carry(from: End): void {
    const silence = this.#troubleOf(from, 'silent');
    if (silence) return void this.#troubles.get(silence)?.push(from);
    const [to, packets] = [from.other, from.outbox.splice(0)];
    if (packets.length === 0) return;
    if (this.#troubleOf(from, 'resetting') ?? this.#troubleOf(from, 'flaky')?.random.chance(0.1)) {
      this.parts.reach('connection between nodes reset');
      for (const end of [from, to]) this.#arrive(end, ['it was reset']);
      return;
    }
    const listener = this.#listeners.get(to.host);
    if (listener && packets.some((packet) => typeof packet === 'object' && 'opens' in packet)) {
      to.scope = listener.scope;
      this.#open.add(to);
    }
    if (to.scope && !to.isClosed) this.#arrive(to, packets);
    else if (!from.isClosed) this.#send(to, to.scope ? 'it was reset' : 'the connection was refused');
  }

  #arrive(end: End, packets: readonly Packet[]): void {
    if (end.isClosed) return;
    end.inbox.push(...packets);
    end.scope?.after(0, () => this.#read(end));
  }

  #read(end: End): void {
    const { other } = end;
    for (let packet; !end.isPaused && (packet = end.inbox.shift()) !== undefined;) {
      if (typeof packet === 'string') {
        this.#close(end, undefined);
        end.events?.closed(packet);
      } else if (packet instanceof Uint8Array) {
        other.unreadBytes -= packet.length;
        end.events?.data(packet);
      } else {
        end.events = this.#listeners.get(end.host)?.accept(this.#socketOf(end));
        if (end.events === undefined) this.#close(end, 'it was reset');
      }
    }
    if (!other.isFull || other.unreadBytes > 0) return;
    other.scope?.after(this.parts.latency(), () => {
      if (!other.isFull || other.isClosed) return;
      other.isFull = false;
      other.events?.drain();
    });
  }
}
