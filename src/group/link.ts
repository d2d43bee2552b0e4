import type { Clock } from '../base/environment.js';
import { Queue } from '../base/queue.js';
import { Changes } from '../base/waiting.js';
import type { Log, LogRecord } from '../logging/storage.js';
import type { Bundle } from '../realm/bundle/bundle.js';
import type {
  FromMember,
  Question,
  Questions,
  Standing,
  ToMember,
  Topic,
  Update,
  Worker,
} from '../replica/messages.js';
import { Pulse } from '../replica/pulse.js';
import type { Context } from './context.js';
import { Embargo } from './embargo.js';
import type { Load } from './library.js';
import type { Role } from './styles/style.js';

/** How much a member may have been sent and not have applied. Past that it reads the log at its own pace. */
const WINDOW_MESSAGES = 256;
const WINDOW_BYTES = 16 * 1024 * 1024;
/** Reading a chunk holds up the node's thread, and so every caller. */
const CHUNK_BYTES = 256 * 1024;
const CHUNK_RECORDS = 128;

/** What a member is fed from. */
export interface Source {
  readonly log: Pick<Log, 'read'>;
  /** Digests recorded for positions up to this are not checked. */
  readonly checkAfter: number;
  /** The last position that members may be given. */
  committed(): number;
  /** The last position whose output has been given out. */
  released(): number;
  /** Whether a caller waits to hear from each member. */
  isWanted(): boolean;
  /** The position of the newest checkpoint, or 0. The log may not reach back beyond it. */
  checkpoint(): number;
  load(link: Link): Promise<Load>;
  /** If a member that an earlier leader has left may go on from there: the code that it will need. */
  adopt?(link: Link, standing: Standing): Promise<readonly Bundle[] | undefined>;
}

export interface LinkEvents {
  message(link: Link, message: FromMember): void;
  /** Its position or state may have changed. */
  progressed(link: Link): void;
  /** It has been given something to do. */
  busied(): void;
  /** The member has ended by itself, or can't be fed. */
  lost(link: Link, cause: unknown, isOutOfMemory: boolean): void;
}

const lastOf = ({ first, count }: LogRecord): number => first + count - 1;

/** Copies them into one buffer, because a thread is sent the whole buffer that a view lies in. */
function packed(records: readonly LogRecord[]): LogRecord[] {
  const buffer = new Uint8Array(records.reduce((sum, { payload }) => sum + payload.length, 0));
  let end = 0;
  return records.map(({ first, count, payload }) => {
    buffer.set(payload, end);
    return { first, count, payload: buffer.subarray(end, (end += payload.length)) };
  });
}

/** The group's end of one member: loads it, and gives it every record once, in order, for as long as its role says. */
export class Link {
  /** `aside` once it has left the log, to be fed by `send`. */
  role: Role | 'aside' | undefined;
  /** Only output that it sent under this epoch counts. It is 0 unless the member is a speaker. */
  epoch = 0;
  applied = 0;
  isEnded = false;
  /** Whether its state has come by updates, and not been compared with a replay since. */
  isUpdated = false;
  readonly pulse = new Pulse();
  /** The next position to send; 0 while the member holds nothing, or is being loaded. */
  #next = 0;
  /** Set while it stands at a checkpoint or update, from which it has not resumed. */
  #restingAt: number | undefined;
  #isReading = true;
  #isReady = false;
  /** It is caught up once it has applied this. */
  #liveAt = Infinity;
  /** Rises with each change of course, which ends the work under way for the one before. */
  #course = 0;
  #loads = 0;
  #unapplied = new Queue<number>();
  #unappliedBytes = 0;
  /** Set while it has a record that is not durable yet. */
  #embargo: Embargo | undefined;
  #questions = 0;
  readonly #asked = new Map<
    number,
    { readonly topic: Topic; readonly resolve: (answer?: { answer: unknown }) => void }
  >();
  readonly #codes = new Set<string>();
  readonly #changes = new Changes();
  readonly #worker: Worker;
  readonly #clock: Clock;
  /** Until it is given a state. */
  #standing: Promise<Standing | undefined> | undefined;

  constructor(
    readonly id: string,
    { name, prelude, workers, clock }: Pick<Context, 'name' | 'prelude' | 'workers' | 'clock'>,
    private readonly source: Source,
    private readonly events: LinkEvents,
    isAside = false,
  ) {
    const exit = (cause: string, isOutOfMemory = false): void => this.#lose(cause, isOutOfMemory);
    this.#worker = workers.spawn(
      { message: (message) => this.#hear(message), exit },
      { group: name, id, isAside },
    );
    this.#standing = this.#worker.standing;
    this.#clock = clock;
    this.pulse.released = source.released();
    this.#post({ kind: 'start', prelude, pulse: this.pulse.buffer });
  }

  /** In a cluster, the node that it runs on. */
  get node(): string | undefined {
    return this.#worker.node;
  }

  /** Of all members on its node, if that is not this one's for all. */
  get memoryBytes(): number | undefined {
    return this.#worker.memoryBytes?.();
  }

  get isInSight(): boolean {
    return this.#worker.isInSight?.() ?? true;
  }

  get executes(): boolean {
    return this.role === 'speaker' || this.role === 'follower';
  }

  /** Whether it has applied all that the log held when it last read the log to its end; or as a backup, has loaded. */
  get isCaughtUp(): boolean {
    return !this.isEnded && this.#loads === 0 && this.applied >= this.#liveAt;
  }

  get isLive(): boolean {
    return this.isCaughtUp && (this.#isReady || !this.executes);
  }

  /** Whether it has been sent every record that is committed. */
  get isCurrent(): boolean {
    return this.isLive && this.executes && !this.#isReading;
  }

  /** Whether it holds a service whose bootstrap is complete. */
  get isReady(): boolean {
    return this.#isReady && this.#loads === 0 && this.#next > 0 && !this.isEnded;
  }

  /** Whether it has been sent a record that is not committed. */
  get isAhead(): boolean {
    return this.#embargo !== undefined;
  }

  /** How many messages it has still to answer. */
  get load(): number {
    // It is the disk that is slow.
    if (this.#embargo?.isAnswered) return 0;
    if (this.#asked.size === 0) return this.#unapplied.size + this.#loads;
    const waitsForMarker = [...this.#asked.values()].filter(({ topic }) => topic === 'donate').length;
    return this.#unapplied.size + this.#loads + this.#asked.size - waitsForMarker;
  }

  /** The oldest position that it still needs from the log. */
  get needs(): number {
    return this.executes && !this.isEnded ? this.#next : Infinity;
  }

  get #hasRoom(): boolean {
    return this.#unapplied.size < WINDOW_MESSAGES && this.#unappliedBytes < WINDOW_BYTES;
  }

  /** With `updates`, it makes those for the backups. */
  assume(role: Role, epoch: number, updates = false): void {
    const [before, executed] = [this.role, this.executes];
    [this.role, this.epoch] = [role, epoch];
    this.#post({ kind: 'role', epoch, updates });
    if (role === before || (executed && this.executes)) return;
    this.#steer(async (isOnCourse) => {
      if (this.#standing && this.executes) await this.#adopt(isOnCourse);
      if (!isOnCourse()) return;
      if (role === 'cold') this.#give({ position: 0, checkpoint: undefined, bundles: [], skips: [] }, false);
      else if (this.#next <= this.source.checkpoint()) {
        this.#next = 0;
        const load = await this.source.load(this);
        if (isOnCourse()) this.#give(load, true);
      }
      if (!isOnCourse()) return;
      if (this.executes) await this.#resume(isOnCourse);
      else this.#liveAt = 0;
    });
  }

  /** Has a backup drop its state, and load the newest checkpoint. */
  forget(): void {
    const { role } = this;
    if (role !== 'warm') return;
    [this.role, this.#next, this.#restingAt, this.isUpdated] = [undefined, 0, undefined, false];
    this.assume(role, 0);
  }

  /** Gives a warm backup a newer checkpoint. */
  reload(load: Load): void {
    if (this.role !== 'warm' || (load.position < this.applied && this.#next > 0)) return;
    this.#course++;
    this.#give(load, true);
    this.#liveAt = 0;
  }

  /** It is passed over unless this is a warm backup that stands where the update begins. */
  update({ after, position, bytes }: Update): void {
    if (this.role !== 'warm' || this.#restingAt !== after) return;
    this.#post({ kind: 'update', bytes });
    this.isUpdated = true;
    this.applied = this.#restingAt = position;
    this.#next = position + 1;
  }

  /** It is fed no more from the log. */
  stepAside(): void {
    this.#course++;
    this.role = 'aside';
  }

  /** A speaker runs the record while it is being synced. Nothing that it says of it is heard before `confirm`. */
  offerEarly(record: LogRecord): void {
    if (this.role !== 'speaker' || !this.isCurrent || !this.#hasRoom) return;
    this.#embargo = new Embargo(this.#unapplied.size);
    // Whether a caller waits to hear from each member is not known yet.
    this.#send([record], 'wanted');
  }

  /** The record that was offered early is durable. */
  confirm(): void {
    const embargo = this.#embargo;
    if (embargo === undefined) return;
    this.#embargo = undefined;
    for (const message of embargo.held) this.#receive(message);
    this.events.busied();
  }

  /** A record has just been committed. */
  offer(record: LogRecord): void {
    if (this.#isReading || this.isEnded || !this.executes || record.first < this.#next) return;
    if (this.#hasRoom) this.send([record], false);
    else this.#steer((isOnCourse) => this.#read(isOnCourse));
  }

  send(records: readonly LogRecord[], isQuiet: boolean): void {
    this.#send(records, isQuiet ? 'quiet' : this.source.isWanted() ? 'wanted' : 'usual');
  }

  /** Has it sit out the next checkpoint. */
  spare(): void {
    this.#post({ kind: 'spare' });
  }

  giveCode(bundle: Bundle): void {
    if (!this.#codes.has(bundle.id)) this.#post({ kind: 'code', bundle });
    this.#codes.add(bundle.id);
  }

  /** Resolves to undefined if the member ends first. */
  ask<Of extends Topic>(
    topic: Of,
    about: Questions[Of][0],
  ): Promise<{ answer: Questions[Of][1] } | undefined> {
    if (this.isEnded) return Promise.resolve(undefined);
    const id = ++this.#questions;
    return new Promise((resolve) => {
      this.#asked.set(id, { topic, resolve: resolve as () => void });
      this.#post({ kind: 'ask', id, ...({ topic, about } as Question) });
    });
  }

  end(): void {
    if (this.isEnded) return;
    this.isEnded = true;
    this.#course++;
    this.#worker.terminate();
    this.#changes.notify();
    for (const { resolve } of this.#asked.values()) resolve();
    this.#asked.clear();
  }

  #send(records: readonly LogRecord[], output: 'quiet' | 'usual' | 'wanted'): void {
    let bytes = 0;
    for (const record of records) {
      bytes += record.payload.length;
      this.#next = lastOf(record) + 1;
    }
    this.#unapplied.push(bytes);
    this.#unappliedBytes += bytes;
    this.#post({ kind: 'apply', records, output, checkAfter: this.source.checkAfter });
  }

  #post(message: ToMember): void {
    if (this.isEnded) return;
    this.#worker.post(message);
    this.events.busied();
  }

  #steer(work: (isOnCourse: () => boolean) => Promise<void>): void {
    const course = ++this.#course;
    const isOnCourse = (): boolean => course === this.#course;
    [this.#isReading, this.#liveAt] = [true, Infinity];
    this.#changes.notify();
    work(isOnCourse).then(
      () => isOnCourse() && this.events.progressed(this),
      (error: unknown) => isOnCourse() && this.#lose(error, false),
    );
  }

  async #adopt(isOnCourse: () => boolean): Promise<void> {
    const standing = await this.#standing;
    const bundles = standing && (await this.source.adopt?.(this, standing));
    if (!standing || !bundles || !isOnCourse()) return;
    const { position, profile, isResting, isUpdated } = standing;
    for (const bundle of bundles) this.giveCode(bundle);
    [this.#standing, this.applied, this.#next] = [undefined, position, position + 1];
    [this.#restingAt, this.isUpdated] = [isResting ? position : undefined, isUpdated];
    this.#receive({ kind: 'ready', profile });
  }

  #give({ position, checkpoint, digest, bundles, skips }: Load, isKept: boolean): void {
    this.#standing = undefined;
    for (const bundle of bundles) this.giveCode(bundle);
    this.#loads++;
    [this.#unapplied, this.#unappliedBytes] = [new Queue(), 0];
    this.#post({ kind: 'load', checkpoint, digest, skips });
    this.#isReady = this.isUpdated = false;
    this.applied = position;
    this.#next = isKept ? position + 1 : 0;
    this.#restingAt = isKept && checkpoint ? position : undefined;
  }

  #resume(isOnCourse: () => boolean): Promise<void> {
    if (this.#restingAt !== undefined) this.#post({ kind: 'resume' });
    this.#restingAt = undefined;
    return this.#read(isOnCourse);
  }

  async #read(isOnCourse: () => boolean): Promise<void> {
    const { source } = this;
    while (this.#next <= source.committed() && isOnCourse())
      await this.#readUpTo(source.committed(), isOnCourse);
    if (isOnCourse()) [this.#isReading, this.#liveAt] = [false, this.#next - 1];
  }

  /** Records whose output has been given out go in chunks. The others go one by one, as to every member. */
  async #readUpTo(last: number, isOnCourse: () => boolean): Promise<void> {
    let chunk: LogRecord[] = [];
    let bytes = 0;
    const flush = (): void => {
      if (chunk.length > 0 && isOnCourse()) this.send(packed(chunk), true);
      chunk = [];
      bytes = 0;
    };
    for await (const record of this.source.log.read(this.#next)) {
      if (!this.#hasRoom) await this.#changes.until(() => this.#hasRoom || !isOnCourse());
      if (!isOnCourse() || record.first > last) break;
      if (lastOf(record) > this.source.released() || this.source.isWanted()) {
        flush();
        this.send(packed([record]), false);
      } else {
        chunk.push(record);
        if ((bytes += record.payload.length) < CHUNK_BYTES && chunk.length < CHUNK_RECORDS) continue;
        flush();
        await new Promise<void>((resolve) => this.#clock.soon(resolve));
      }
    }
    flush();
  }

  #hear(message: FromMember): void {
    const topic = message.kind === 'answer' ? this.#asked.get(message.id)?.topic : undefined;
    if (!this.#embargo?.holds(message, topic)) this.#receive(message);
  }

  #receive(message: FromMember): void {
    if (this.isEnded) return;
    if (message.kind === 'answer') {
      this.#asked.get(message.id)?.resolve(message);
      this.#asked.delete(message.id);
      return;
    }
    if (message.kind === 'loaded') this.#loads--;
    else if (message.kind === 'ready') this.#isReady ||= this.#loads <= 1;
    // What it says before it has taken a new load is of the state that it had.
    else if (this.#loads > 0 && message.kind !== 'failed' && message.kind !== 'bad-update') return;
    if (message.kind === 'applied') {
      this.applied = message.through;
      this.#unappliedBytes -= this.#unapplied.shift() ?? 0;
      this.#changes.notify();
    }
    this.events.message(this, message);
    this.events.progressed(this);
  }

  #lose(cause: unknown, isOutOfMemory: boolean): void {
    if (this.isEnded) return;
    this.end();
    this.events.lost(this, cause, isOutOfMemory);
  }
}
