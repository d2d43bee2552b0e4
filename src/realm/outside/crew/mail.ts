/** The channels between a crew's threads, with what is on its way through them. */
import { Queue } from '../../../base/queue.js';
import type { EventKind } from '../../library/threads/contract.js';
import { type Notice, type Packet, Refused } from './orders.js';

const MAX_PORTS = 4096;
const MAX_MESSAGES = 262_144;
const MAX_BYTES = 256 * 1024 * 1024;
/** The owner of a port that lies in a message. */
const NOBODY = -1;

interface Item {
  readonly sequence: number;
  readonly kind: EventKind;
  readonly packet: Packet;
}

interface Port {
  readonly id: number;
  owner: number;
  /** 0 once nothing more can be sent. */
  peer: number;
  /** For the end that a `Worker` holds: `ended` once its thread has, when messages no longer wait for a listener. */
  worker: 'live' | 'ended' | undefined;
  readonly queue: Queue<Item>;
}

export interface SavedMail {
  readonly lastId: number;
  readonly sequence: number;
  readonly ports: readonly (Omit<Port, 'queue'> & { readonly items: readonly Item[] })[];
}

function bytesIn(packet: Packet): number {
  let bytes = 0;
  for (const part of packet)
    bytes += typeof part === 'string' || part instanceof Uint8Array ? part.length : 8;
  return bytes;
}

export class Mail {
  /** Ports and waits share these ids. */
  lastId = 0;
  #sequence = 0;
  readonly #ports = new Map<number, Port>();
  /** The ports whose queue is not empty. */
  readonly #loaded = new Set<Port>();
  #messages = 0;
  #bytes = 0;

  channel(first: number, second: number, isWorkers = false): [number, number] {
    if (this.#ports.size + 2 > MAX_PORTS)
      throw new Refused(`${MAX_PORTS} message ports are open. Close those that are done with.`, 'RangeError');
    const [a, b] = [++this.lastId, ++this.lastId];
    this.#open(a, first, b).worker = isWorkers ? 'live' : undefined;
    this.#open(b, second, a);
    return [a, b];
  }

  post(from: number, packet: Packet): void {
    const peer = this.#ports.get(this.#ports.get(from)?.peer ?? 0);
    if (packet.includes(from)) throw new Refused("A port can't be sent through itself.");
    if (peer && (this.#messages >= MAX_MESSAGES || this.#bytes + bytesIn(packet) > MAX_BYTES)) {
      const limit = `${MAX_MESSAGES} messages, or ${MAX_BYTES} bytes`;
      throw new Refused(`Too much has been posted and not received. The limit is ${limit}.`, 'RangeError');
    }
    this.hand(packet, NOBODY);
    if (peer && !packet.includes(peer.id)) this.#push(peer, 'message', packet);
    else this.#dropPortsIn(packet);
  }

  /** Gives the ports in a packet to a thread. */
  hand(packet: Packet, owner: number): void {
    for (const port of this.#portsIn(packet)) port.owner = owner;
  }

  /** Tells a `Worker` of its thread. */
  tell(id: number, kind: 'online' | 'error' | 'exit', packet: Packet): void {
    const port = this.#ports.get(id);
    if (port && kind === 'exit') port.worker = 'ended';
    if (port) this.#push(port, kind, packet);
  }

  wake(owner: number, id: number, result: string): void {
    this.#push(this.#open(id, owner, 0), 'wake', [result]);
  }

  close(id: number): void {
    const port = this.#ports.get(id);
    if (port === undefined) return;
    this.#sever(port);
    while (port.queue.size > 0) this.#dropPortsIn(this.#shift(port).packet);
    this.#push(port, 'close', ['']);
  }

  /** Closes a port of which nobody will hear again. */
  drop(id: number): void {
    const port = this.#ports.get(id);
    if (port === undefined) return;
    this.#ports.delete(id);
    this.#sever(port);
    while (port.queue.size > 0) this.#dropPortsIn(this.#shift(port).packet);
  }

  dropAllOf(owner: number): void {
    for (const port of [...this.#ports.values()]) if (port.owner === owner) this.drop(port.id);
  }

  has(owner: number, listening: readonly number[]): boolean {
    return this.#oldest(owner, listening) !== undefined;
  }

  /** The oldest event that the thread can take. */
  take(owner: number, listening: readonly number[]): Notice | undefined {
    const port = this.#oldest(owner, listening);
    if (port === undefined) return undefined;
    const { kind, packet } = this.#shift(port);
    this.hand(packet, owner);
    if (kind === 'close' || kind === 'exit' || kind === 'wake') this.drop(port.id);
    return [kind, port.id, ...packet];
  }

  receive(id: number): Packet | undefined {
    const port = this.#ports.get(id);
    if (port?.queue.peek()?.kind !== 'message') return undefined;
    const { packet } = this.#shift(port);
    this.hand(packet, port.owner);
    return packet;
  }

  snapshot(): SavedMail {
    const ports = [...this.#ports.values()].map(({ queue, ...port }) => ({
      ...port,
      items: queue.toArray(),
    }));
    return { lastId: this.lastId, sequence: this.#sequence, ports };
  }

  static restore({ lastId, sequence, ports }: SavedMail): Mail {
    const mail = new Mail();
    for (const { id, owner, peer, worker, items } of ports) {
      const port = Object.assign(mail.#open(id, owner, peer), { worker });
      for (const item of items) mail.#push(port, item.kind, item.packet, item.sequence);
    }
    [mail.lastId, mail.#sequence] = [lastId, sequence];
    return mail;
  }

  #open(id: number, owner: number, peer: number): Port {
    const port = { id, owner, peer, worker: undefined, queue: new Queue<Item>() };
    this.#ports.set(id, port);
    return port;
  }

  #sever(port: Port): void {
    const peer = this.#ports.get(port.peer);
    port.peer = 0;
    if (peer === undefined) return;
    peer.peer = 0;
    if (peer.worker === undefined) this.#push(peer, 'close', ['']);
  }

  #portsIn(packet: Packet): Port[] {
    return packet.flatMap((part) => (typeof part === 'number' && this.#ports.get(part)) || []);
  }

  #dropPortsIn(packet: Packet): void {
    for (const { id } of this.#portsIn(packet)) this.drop(id);
  }

  #oldest(owner: number, listening: readonly number[]): Port | undefined {
    let [oldest, least] = [undefined as Port | undefined, Infinity];
    for (const port of this.#loaded) {
      const { kind, sequence } = port.queue.peek() as Item;
      if (port.owner !== owner || sequence > least) continue;
      if (kind !== 'message' || port.worker === 'ended' || listening.includes(port.id))
        [oldest, least] = [port, sequence];
    }
    return oldest;
  }

  #push(port: Port, kind: EventKind, packet: Packet, sequence = ++this.#sequence): void {
    port.queue.push({ sequence, kind, packet });
    this.#loaded.add(port);
    this.#messages++;
    this.#bytes += bytesIn(packet);
  }

  #shift(port: Port): Item {
    const item = port.queue.shift() as Item;
    if (port.queue.size === 0) this.#loaded.delete(port);
    this.#messages--;
    this.#bytes -= bytesIn(item.packet);
    return item;
  }
}
