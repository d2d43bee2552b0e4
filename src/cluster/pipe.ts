/**
 * Messages between two nodes, in order and once each, over whichever wire leads there now. What has not been
 * acknowledged is sent again, so a change of route loses nothing. Either end may give up a session, and with it all
 * that is on its way. The other then gives it up too.
 */
import { deserialize, serialize } from 'node:v8';
import type { Cancel, Clock } from '../base/environment.js';
import { Queue } from '../base/queue.js';
import { RUN_BYTES, type Wire } from './wire.js';

const SEGMENT_BYTES = 64 * 1024;
const WINDOW_BYTES = 4 * 1024 * 1024;
const MAX_UNSENT_BYTES = 1024 * 1024 * 1024;
const RESEND_AFTER_BEATS = 3;

export const SEGMENT = 1;
const AT = { flags: 1, from: 2, to: 10, session: 18, number: 24, received: 30, bytes: 36 } as const;
const NUMBER_BYTES = 6;
const [HAS_BYTES, ENDS_BATCH, WANTS_ANSWER, IS_SLOW] = [1, 2, 4, 8];

export const senderOf = (frame: Buffer): string => frame.toString('hex', AT.from, AT.from + RUN_BYTES);
export const addresseeOf = (frame: Buffer): string => frame.toString('hex', AT.to, AT.to + RUN_BYTES);

interface Segment {
  readonly number: number;
  readonly flags: number;
  readonly bytes: Uint8Array;
}

/** A bulky message lets later ones pass, but none with the same `order`. */
export interface Lane {
  readonly order: string | number;
  readonly isBulky: boolean;
  /** It may wait this long for others to go with. */
  readonly slackMs?: number | undefined;
}

export interface PipeEvents<Message> {
  message(message: Message): void;
  opened(): void;
  /** Messages may have been lost, either way. */
  broken(): void;
  /** It is about to give up its session, since more than this many bytes wait. */
  overfull(limit: number): void;
}

export class Pipe<Message> {
  isOpen = false;
  /** Without bulky messages and those behind them, which are not copied before their turn. */
  unsentBytes = 0;
  /** Heartbeats since the other end was heard. */
  silentBeats = 0;
  #wire: Wire | undefined;
  #batch: Message[] = [];
  #unsent = new Queue<Uint8Array>();
  #slow = new Queue<{ readonly message: Message; readonly order: Lane['order'] }>();
  /** How many of each order are in `#slow`. */
  readonly #slowOrders = new Map<Lane['order'], number>();
  /** What is left of the first in `#unsent`, and of the first in `#slow`, once it has begun to go. */
  #rests: [Uint8Array?, Uint8Array?] = [];
  #unacknowledged = new Queue<Segment>();
  #unacknowledgedBytes = 0;
  #isFlushDue = false;
  #cancelFlush: Cancel | undefined;
  #stuckBeats = 0;
  #made = 0;
  #received = 0;
  /** What has come since the other end was last told how far. */
  #owedBytes = 0;
  #parts: [Uint8Array[], Uint8Array[]] = [[], []];
  readonly #header = Buffer.alloc(AT.bytes);

  constructor(
    from: string,
    to: string,
    /** Higher than any that these two have had. */
    public session: number,
    private readonly clock: Pick<Clock, 'soon' | 'after'>,
    private readonly events: PipeEvents<Message>,
  ) {
    this.#header[0] = SEGMENT;
    this.#header.write(from + to, AT.from, 'hex');
  }

  /** It is dropped unless the pipe is open. All that is sent in one turn of the event loop goes together. */
  send(message: Message, lane?: Lane): void {
    if (!this.isOpen) return;
    const waiting = lane && this.#slowOrders.get(lane.order);
    if (lane === undefined || (!lane.isBulky && waiting === undefined)) {
      this.#batch.push(message);
      return this.#flushWithin(lane?.slackMs ?? 0);
    }
    this.#slowOrders.set(lane.order, (waiting ?? 0) + 1);
    this.#slow.push({ message, order: lane.order });
    this.#flushWithin(0);
  }

  flush(): void {
    this.#cancelFlush?.();
    [this.#cancelFlush, this.#isFlushDue] = [undefined, false];
    if (this.#batch.length > 0) {
      const bytes = serialize(this.#batch.splice(0));
      if ((this.unsentBytes += bytes.length) > MAX_UNSENT_BYTES) {
        this.events.overfull(MAX_UNSENT_BYTES);
        return this.reset();
      }
      this.#unsent.push(bytes);
    }
    this.pump();
  }

  pump(): void {
    while (this.#wire?.isFull === false && this.#unacknowledgedBytes < WINDOW_BYTES) {
      const next = this.#nextQuick() ?? this.#nextSlow();
      if (next === undefined) return;
      const segment = { ...next, number: ++this.#made };
      this.#unacknowledgedBytes += segment.bytes.length;
      this.#unacknowledged.push(segment);
      this.#write(segment);
    }
  }

  route(wire: Wire | undefined): void {
    if (wire === this.#wire) return;
    this.#wire = wire;
    if (wire === undefined && this.isOpen) this.reset();
    else if (this.isOpen) this.#resend();
    else this.#signal();
  }

  /** `isRelayed` if nothing else shows that the other end is there. */
  beat(isRelayed: boolean): void {
    this.silentBeats = isRelayed && this.isOpen ? this.silentBeats + 1 : 0;
    if (this.#wire?.isFull !== false) return;
    this.#stuckBeats = this.#unacknowledged.size > 0 ? this.#stuckBeats + 1 : 0;
    // A relay drops what it can't pass on. Each time it waits longer, since the other end may only be slow.
    if (Number.isInteger(Math.log2(this.#stuckBeats / RESEND_AFTER_BEATS))) this.#resend();
    else if (isRelayed || !this.isOpen || this.#owedBytes > 0) this.#signal();
  }

  take(frame: Buffer): void {
    const [flags = 0, session] = [frame[AT.flags], frame.readUIntBE(AT.session, NUMBER_BYTES)];
    if (session < this.session) return this.#signal();
    if (session > this.session) this.reset(session);
    // What it sends could not be acknowledged.
    if (this.#wire === undefined) return;
    this.silentBeats = 0;
    const wasOpen = this.isOpen;
    this.isOpen = true;
    if (flags & WANTS_ANSWER) this.#signal();
    if (!wasOpen) this.events.opened();
    if (this.session !== session) return;
    this.#acknowledged(frame.readUIntBE(AT.received, NUMBER_BYTES));
    if (!(flags & HAS_BYTES)) return;
    this.#owedBytes += frame.length;
    if (frame.readUIntBE(AT.number, NUMBER_BYTES) !== this.#received + 1) return;
    this.#received++;
    if (this.#owedBytes >= WINDOW_BYTES / 8) this.#signal();
    const parts = this.#parts[flags & IS_SLOW ? 1 : 0];
    parts.push(frame.subarray(AT.bytes));
    if (!(flags & ENDS_BATCH)) return;
    for (const message of deserialize(Buffer.concat(parts.splice(0))) as Message[])
      if (this.session === session) this.events.message(message);
  }

  reset(session = this.session + 1): void {
    const wasOpen = this.isOpen;
    [this.session, this.isOpen, this.#batch, this.#parts] = [session, false, [], [[], []]];
    [this.#unsent, this.#slow, this.#unacknowledged, this.#rests] = [
      new Queue(),
      new Queue(),
      new Queue(),
      [],
    ];
    this.#slowOrders.clear();
    this.unsentBytes = this.#unacknowledgedBytes = this.#made = this.#received = this.#owedBytes = 0;
    this.silentBeats = this.#stuckBeats = 0;
    if (wasOpen) this.events.broken();
  }

  #flushWithin(slackMs: number): void {
    if (this.#isFlushDue) return;
    if (slackMs > 0) this.#cancelFlush ??= this.clock.after(slackMs, () => this.flush());
    else {
      this.#isFlushDue = true;
      this.clock.soon(() => this.flush());
    }
  }

  #cut(lane: 0 | 1, rest: Uint8Array): Omit<Segment, 'number'> {
    const isLast = rest.length <= SEGMENT_BYTES;
    this.#rests[lane] = isLast ? undefined : rest.subarray(SEGMENT_BYTES);
    return {
      flags: HAS_BYTES | (isLast ? ENDS_BATCH : 0) | (lane * IS_SLOW),
      bytes: rest.subarray(0, SEGMENT_BYTES),
    };
  }

  #nextQuick(): Omit<Segment, 'number'> | undefined {
    const rest = this.#rests[0] ?? this.#unsent.shift();
    const segment = rest && this.#cut(0, rest);
    this.unsentBytes -= segment?.bytes.length ?? 0;
    return segment;
  }

  /** Only once all that was sent before it has gone. */
  #nextSlow(): Omit<Segment, 'number'> | undefined {
    const first = this.#slow.peek();
    if (first === undefined || (this.#rests[1] === undefined && this.#batch.length > 0)) return undefined;
    const segment = this.#cut(1, this.#rests[1] ?? serialize([first.message]));
    if (!(segment.flags & ENDS_BATCH)) return segment;
    this.#slow.shift();
    const left = (this.#slowOrders.get(first.order) ?? 0) - 1;
    if (left > 0) this.#slowOrders.set(first.order, left);
    else this.#slowOrders.delete(first.order);
    return segment;
  }

  #acknowledged(number: number): void {
    while ((this.#unacknowledged.peek()?.number ?? Infinity) <= number) {
      this.#unacknowledgedBytes -= (this.#unacknowledged.shift() as Segment).bytes.length;
      this.#stuckBeats = 0;
    }
    this.pump();
  }

  #resend(): void {
    for (const segment of this.#unacknowledged.toArray()) this.#write(segment);
    this.pump();
  }

  #signal(): void {
    this.#write({ number: 0, flags: this.isOpen ? 0 : WANTS_ANSWER, bytes: new Uint8Array() });
  }

  #write({ number, flags, bytes }: Segment): void {
    const header = this.#header;
    header[AT.flags] = flags;
    header.writeUIntBE(this.session, AT.session, NUMBER_BYTES);
    header.writeUIntBE(number, AT.number, NUMBER_BYTES);
    header.writeUIntBE(this.#received, AT.received, NUMBER_BYTES);
    this.#owedBytes = 0;
    this.#wire?.write(header, bytes);
  }
}
