import { Queue } from '../base/queue.js';
import type { MemberStatus } from '../base/status.js';
import { Changes } from '../base/waiting.js';
import type { Log, LogRecord } from '../logging/storage.js';
import type { Program } from '../realm/bundle/bundle.js';
import type { FromMember, ToMember, Worker, Workers } from '../replica/messages.js';
import type { Start } from './recovery.js';

/** How much a member may have been sent and not have applied. Past that it reads the log at its own pace. */
const WINDOW_MESSAGES = 256;
const WINDOW_BYTES = 16 * 1024 * 1024;
const CHUNK_BYTES = 256 * 1024;

/** What a member is fed from. */
export interface Source {
  readonly group: string;
  readonly program: Program;
  readonly log: Log;
  /** Digests recorded for positions up to this are not checked. */
  readonly checkAfter: number;
  /** The last position that members may be given. */
  committed(): number;
  /** The last position whose output has been given out. */
  released(): number;
  start(): Promise<Start>;
}

export interface LinkEvents {
  message(link: Link, message: FromMember): void;
  /** Its position or state may have changed. */
  progressed(link: Link): void;
  /** The member has ended by itself, or can't be fed. */
  lost(link: Link, cause: unknown): void;
}

const lastOf = ({ first, count }: LogRecord): number => first + count - 1;

/** The group's end of one member: starts it, and gives it every record once, in order. */
export class Link {
  applied = 0;
  isEnded = false;
  /** The next position to send; 0 until the member is loaded. */
  #next = 0;
  #isReading = true;
  #isReady = false;
  /** It is live once it has applied this. */
  #liveAt = Infinity;
  readonly #unapplied = new Queue<number>();
  #unappliedBytes = 0;
  readonly #changes = new Changes();
  readonly #worker: Worker;

  constructor(
    readonly id: string,
    readonly seat: number,
    workers: Workers,
    private readonly source: Source,
    private readonly events: LinkEvents,
  ) {
    this.#worker = workers.spawn(
      {
        message: (message) => this.#receive(message),
        exit: (cause) => this.#lose(cause),
      },
      { group: source.group, id },
    );
    this.#load().catch((error: unknown) => this.#lose(error));
  }

  /** Whether it has applied all that the log held when it last read the log to its end. */
  get isCaughtUp(): boolean {
    return !this.isEnded && this.applied >= this.#liveAt;
  }

  get isLive(): boolean {
    return this.#isReady && this.isCaughtUp;
  }

  /** The oldest position that it still needs from the log. */
  get needs(): number {
    return this.isEnded ? Infinity : this.#next;
  }

  get status(): MemberStatus {
    return { id: this.id, state: this.isLive ? 'live' : 'recovering', applied: this.applied };
  }

  get #hasRoom(): boolean {
    return this.#unapplied.size < WINDOW_MESSAGES && this.#unappliedBytes < WINDOW_BYTES;
  }

  /** A record has just been committed. */
  offer(record: LogRecord): void {
    if (this.#isReading || this.isEnded) return;
    if (this.#hasRoom) return this.#send([record], false);
    this.#read().catch((error: unknown) => this.#lose(error));
  }

  post(message: ToMember): void {
    if (!this.isEnded) this.#worker.post(message);
  }

  end(): void {
    if (this.isEnded) return;
    this.isEnded = true;
    this.#worker.terminate();
    this.#changes.notify();
  }

  async #load(): Promise<void> {
    const { position, checkpoint } = await this.source.start();
    this.post({ kind: 'load', program: this.source.program, checkpoint });
    this.applied = position;
    this.#next = position + 1;
    await this.#read();
  }

  async #read(): Promise<void> {
    const { source } = this;
    this.#isReading = true;
    this.#liveAt = Infinity;
    while (this.#next <= source.committed() && !this.isEnded) await this.#readUpTo(source.committed());
    this.#isReading = false;
    this.#liveAt = this.#next - 1;
    this.events.progressed(this);
  }

  /** Records whose output has been given out go in chunks. The others go one by one, as to every member. */
  async #readUpTo(last: number): Promise<void> {
    let chunk: LogRecord[] = [];
    let bytes = 0;
    const flush = (): void => {
      if (chunk.length > 0) this.#send(chunk, true);
      chunk = [];
      bytes = 0;
    };
    for await (const read of this.source.log.read(this.#next)) {
      if (!this.#hasRoom) await this.#changes.until(() => this.#hasRoom || this.isEnded);
      if (this.isEnded || read.first > last) break;
      // A copy, because a thread is sent the whole buffer that a view lies in.
      const record = { ...read, payload: new Uint8Array(read.payload) };
      if (lastOf(record) > this.source.released()) {
        flush();
        this.#send([record], false);
      } else {
        chunk.push(record);
        if ((bytes += record.payload.length) >= CHUNK_BYTES) flush();
      }
    }
    flush();
  }

  #send(records: readonly LogRecord[], isQuiet: boolean): void {
    let bytes = 0;
    for (const record of records) {
      bytes += record.payload.length;
      this.#next = lastOf(record) + 1;
    }
    this.#unapplied.push(bytes);
    this.#unappliedBytes += bytes;
    this.post({ kind: 'apply', records, isQuiet, checkAfter: this.source.checkAfter });
  }

  #receive(message: FromMember): void {
    if (this.isEnded) return;
    if (message.kind === 'ready') this.#isReady = true;
    if (message.kind === 'applied') {
      this.applied = message.through;
      this.#unappliedBytes -= this.#unapplied.shift() ?? 0;
      this.#changes.notify();
    }
    this.events.message(this, message);
    this.events.progressed(this);
  }

  #lose(cause: unknown): void {
    if (this.isEnded) return;
    this.end();
    this.events.lost(this, cause);
  }
}
