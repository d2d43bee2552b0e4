/**
 * Keeps a node connected to all others. Where the link between two is bad, a third relays, so one bad link cuts nobody
 * off. Silence is counted in heartbeats and not in time, so a pause of this node is not held against the others.
 */
import type { Cancel, Clock, Entropy } from '../base/environment.js';
import { messageOf } from '../base/errors.js';
import type { Place, Socket, Sockets } from '../base/sockets.js';
import { addresseeOf, type Lane, Pipe, SEGMENT, senderOf } from './pipe.js';
import { type Credentials, NONCE_BYTES, Wire } from './wire.js';

/** A wire is closed after so many heartbeats of silence. */
const MISSED_BEATS = 6;
/** A relay finds a dead node no sooner than this one would, and a new route takes a while to work. */
const MISSED_RELAYED_BEATS = 3 * MISSED_BEATS;
const BEAT = 0;

interface Beat {
  /** The sender's own clock, right or wrong. */
  readonly now: number;
  /** The highest revision of etcd that it knows of. */
  readonly revision: number;
  /** The runs that it has a wire to. */
  readonly wires: readonly string[];
}

export interface MeshOptions {
  readonly run: string;
  readonly secret: () => string;
  readonly revision: () => number;
  /** How long a node may be silent. */
  readonly timeoutMs: number;
  readonly clock: Clock;
  readonly entropy: Entropy;
  readonly sockets: Sockets;
}

export interface MeshEvents<Message> {
  message(from: string, message: Message): void;
  laneOf(message: Message): Lane | undefined;
  up(run: string): void;
  /** Messages to it and from it may have been lost. */
  lost(run: string): void;
  /** It is about to be lost, since more than this many bytes wait for it. */
  overfull(run: string, limit: number): void;
  /** What a heartbeat from it says. */
  heard(run: string, now: number, revision: number): void;
  /** The link to it has failed for so long that it is worth telling. */
  unlinked(run: string, reason: string): void;
  beat(): void;
}

interface Peer<Message> {
  readonly place: Place;
  readonly pipe: Pipe<Message>;
  /** Heartbeats since it became known. */
  age: number;
  hasBeenUp: boolean;
  hasRoute: boolean;
  dialling: Wire | undefined;
  /** Heartbeats since it last had a wire, and why it has none. */
  unlinkedBeats: number;
  problem: string;
}

export class Mesh<Message> {
  readonly #peers = new Map<string, Peer<Message>>();
  readonly #wires = new Set<Wire>();
  /** The open wires by their run, each with the runs that it leads on to. */
  readonly #links = new Map<string, { readonly wire: Wire; onward: readonly string[] }>();
  #sessions = 0;
  #cancelBeat: Cancel | undefined;
  #stopListening: (() => Promise<void>) | undefined;
  #isClosed = false;

  constructor(
    private readonly options: MeshOptions,
    private readonly events: MeshEvents<Message>,
  ) {}

  async listen(place: Place): Promise<Place> {
    const server = await this.options.sockets.listen(place, (socket) => this.#attach(socket, 'listener'));
    this.#stopListening = () => server.close();
    if (this.#isClosed) await this.close();
    this.#beat();
    return server.place;
  }

  /** By their runs. */
  setPeers(places: ReadonlyMap<string, Place>): void {
    if (this.#isClosed) return;
    for (const [run, { pipe, dialling }] of this.#peers) {
      if (places.has(run)) continue;
      this.#peers.delete(run);
      pipe.route(undefined);
      this.#sessions = Math.max(this.#sessions, pipe.session + 1);
      (this.#links.get(run)?.wire ?? dialling)?.closed('its lease has lapsed');
    }
    for (const [run, place] of places) if (!this.#peers.has(run)) this.#add(run, place);
    this.#reroute();
  }

  isUp(run: string): boolean {
    return this.#peers.get(run)?.pipe.isOpen === true;
  }

  isRelayed(run: string): boolean {
    return this.isUp(run) && !this.#links.has(run);
  }

  /** Whether neither this node nor any that it hears can hear that one, which has had time to connect. */
  isSilent(run: string): boolean {
    const peer = this.#peers.get(run);
    return peer !== undefined && !peer.hasRoute && (peer.hasBeenUp || peer.age > 2 * MISSED_BEATS);
  }

  unsentBytes(run: string): number {
    return this.#peers.get(run)?.pipe.unsentBytes ?? 0;
  }

  /** It is dropped unless that run is up. */
  send(run: string, message: Message): void {
    this.#peers.get(run)?.pipe.send(message, this.events.laneOf(message));
  }

  broadcast(message: Message): void {
    for (const { pipe } of this.#peers.values()) pipe.send(message);
  }

  async close(): Promise<void> {
    this.#isClosed = true;
    this.#cancelBeat?.();
    for (const { pipe } of this.#peers.values()) pipe.flush();
    for (const wire of this.#wires) wire.leave();
    this.#peers.clear();
    const stop = this.#stopListening;
    this.#stopListening = undefined;
    await stop?.();
  }

  #add(run: string, place: Place): void {
    const { events, options } = this;
    const pipe = new Pipe<Message>(options.run, run, this.#sessions, options.clock, {
      message: (message) => events.message(run, message),
      broken: () => events.lost(run),
      overfull: (limit) => events.overfull(run, limit),
      opened: () => {
        peer.hasBeenUp = true;
        events.up(run);
      },
    });
    const peer: Peer<Message> = {
      ...{ place, pipe, age: 0, hasBeenUp: false, hasRoute: false },
      ...{ dialling: undefined, unlinkedBeats: 0, problem: 'it has not connected' },
    };
    this.#peers.set(run, peer);
    this.#dial(run, peer);
  }

  /** Of each pair, the lower run dials. */
  #dial(run: string, peer: Peer<Message>): void {
    if (run < this.options.run || peer.dialling || this.#links.has(run)) return;
    try {
      peer.dialling = this.options.sockets.connect(peer.place, (socket) =>
        this.#attach(socket, 'dialler', peer),
      );
    } catch (error) {
      peer.problem = messageOf(error);
    }
  }

  #attach(socket: Socket, role: Credentials['role'], dialled?: Peer<Message>): Wire {
    const { run: own, secret, entropy } = this.options;
    let other: string | undefined;
    const credentials = { run: own, secret: secret(), role, nonce: entropy.bytes(NONCE_BYTES) };
    const wire: Wire = new Wire(socket, credentials, {
      opened: (run) => {
        if (dialled && dialled !== this.#peers.get(run))
          return wire.closed('another node has its address now');
        const old = this.#links.get(run);
        this.#links.set((other = run), { wire, onward: [] });
        old?.wire.closed('it has connected again');
        this.#relinked();
      },
      frame: (frame) => this.#take(other as string, frame),
      drained: () => this.#peers.forEach(({ pipe }) => pipe.pump()),
      closed: (reason) => {
        this.#wires.delete(wire);
        const peer = dialled ?? this.#peers.get(other ?? '');
        if (peer) peer.problem = reason;
        if (dialled) dialled.dialling = undefined;
        if (other === undefined || this.#links.get(other)?.wire !== wire) return;
        this.#links.delete(other);
        this.#relinked();
      },
    });
    this.#wires.add(wire);
    if (this.#isClosed) wire.leave();
    return wire;
  }

  #take(from: string, frame: Buffer): void {
    if (frame[0] === SEGMENT) {
      const to = addresseeOf(frame);
      const onward = this.#links.get(to)?.wire;
      if (to === this.options.run) this.#peers.get(senderOf(frame))?.pipe.take(frame);
      // The sender's window bounds what waits here, and only what it sends again would add to that.
      else if (onward && (!onward.isFull || onward.silentBeats < 2)) onward.write(frame);
      return;
    }
    const { now, revision, wires } = JSON.parse(frame.toString('utf8', 1)) as Beat;
    const link = this.#links.get(from);
    this.events.heard(from, now, revision);
    if (link === undefined || String(wires) === String(link.onward)) return;
    link.onward = wires;
    this.#reroute();
  }

  #relinked(): void {
    this.#announce();
    this.#reroute();
  }

  #announce(): void {
    const beat: Beat = {
      now: this.options.clock.now(),
      revision: this.options.revision(),
      wires: [...this.#links.keys()],
    };
    const bytes = Buffer.from(JSON.stringify(beat));
    for (const { wire } of this.#links.values()) wire.write(Uint8Array.of(BEAT), bytes);
  }

  /** All routes are settled before anyone hears of a loss. */
  #reroute(): void {
    const links = [...this.#links.values()];
    const routes = [...this.#peers].map(([run, peer]) => {
      const link = this.#links.get(run) ?? links.find(({ onward }) => onward.includes(run));
      peer.hasRoute = link !== undefined;
      return [peer.pipe, link?.wire] as const;
    });
    for (const [pipe, wire] of routes) pipe.route(wire);
  }

  #beat(): void {
    if (this.#isClosed) return;
    const { clock, timeoutMs } = this.options;
    this.#cancelBeat = clock.after(timeoutMs / MISSED_BEATS, () => this.#beat());
    for (const wire of this.#wires)
      if (++wire.silentBeats > MISSED_BEATS) wire.closed(`it was silent for ${timeoutMs} ms`);
    this.#announce();
    for (const [run, peer] of this.#peers) {
      const isLinked = this.#links.has(run);
      peer.age++;
      peer.unlinkedBeats = isLinked ? 0 : peer.unlinkedBeats + 1;
      if (peer.unlinkedBeats === MISSED_RELAYED_BEATS) this.events.unlinked(run, peer.problem);
      this.#dial(run, peer);
      peer.pipe.beat(!isLinked);
      if (peer.pipe.silentBeats > MISSED_RELAYED_BEATS) peer.pipe.reset();
    }
    this.events.beat();
  }
}
