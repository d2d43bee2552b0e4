/**
 * A crew's part in checkpoints and upgrades. A restore runs the bootstrap again, which starts the same workers on the
 * same shared memory, and then lays each one's state over it. So only such workers can be held, and only at rest.
 */
import { hash } from 'node:crypto';
import { createRequire } from 'node:module';
import type { Packr } from 'msgpackr';
import { checkSize } from '../state/bytes.js';
import { Refusal, type Shared } from '../state/capture.js';
import type { Actor } from './actors.js';
import type { Course, Crew } from './crew.js';
import { bufferOf, memoryOf } from './gateway.js';
import type { Hand } from './hands.js';
import { Mail, type SavedMail } from './mail.js';
import { type Enclosure, isMemory, type Memory, type Packet, type Rest, type SavedWorker } from './orders.js';

const FORMAT = 1;
const RULE = 'A checkpoint holds only threads that start-up made, while they wait for a message.';

/** Memories go by number: those of the bootstrap as the seal met them, and then the others as the capture did. */
interface Saved {
  readonly state: Uint8Array;
  /** The memory of each `SharedArrayBuffer` in `state`, which has their bytes. */
  readonly shared: readonly number[];
  readonly course: Course;
  readonly lastThread: number;
  readonly workers: readonly { id: number; rest: Rest; saved: SavedWorker; shared: number[] }[];
  /** A memory in a message is a list of its number. */
  readonly mail: SavedMail;
  /** Each with its length, and its bytes unless `state` has them. */
  readonly memories: readonly (readonly [number: number, length: number, bytes?: Uint8Array])[];
}

let loaded: Packr | undefined;

/** Every worker's thread loads this module too, and never needs it. */
function packr(): Packr {
  const library = (): { Packr: typeof Packr } => createRequire(import.meta.url)('msgpackr') as never;
  return (loaded ??= new (library().Packr)({ useRecords: false }));
}

function bytesOf({ buffer }: Memory): Buffer {
  return Buffer.from(buffer);
}

function withEnclosures(mail: SavedMail, change: (enclosure: unknown) => unknown): SavedMail {
  const ports = mail.ports.map((port) => ({
    ...port,
    items: port.items.map((item) => ({ ...item, packet: item.packet.map(change) as unknown as Packet })),
  }));
  return { ...mail, ports };
}

export class Keeping {
  /** The bootstrap's, with those that the service's own realm holds first. */
  #memories: readonly Memory[] = [];
  #ownMemories = 0;
  /** The memories that the workers' bootstraps hold. */
  readonly #lent = new Set<string>();
  #digestAtSeal: string | undefined;
  #lastIdAtSeal = 0;
  /** Why the last capture can't serve as an update, after which a backup keeps the rest of its objects. */
  objectionToUpdate: string | undefined;

  constructor(private readonly crew: Crew) {}

  seal(own: readonly SharedArrayBuffer[]): void {
    const memories = new Map(own.map(memoryOf).map((memory) => [memory.key, memory]));
    this.#ownMemories = memories.size;
    for (const actor of this.crew.actors.live.values()) {
      const { activity, hand, parent } = actor;
      const canBeMade = this.crew.actors.live.get(parent)?.isSealed !== false;
      actor.isSealed = canBeMade && activity.kind === 'resting' && activity.rest.isLoaded;
      for (const memory of actor.isSealed ? (hand as Hand).ask('seal', null) : []) {
        memories.set(memory.key, memory);
        this.#lent.add(memory.key);
      }
    }
    this.#memories = [...memories.values()];
    this.#digestAtSeal = this.#digest();
    this.#lastIdAtSeal = this.crew.actors.mail.lastId;
  }

  /** Throws a `Refusal` if a worker stands in the way of a checkpoint. */
  check(): void {
    const { live, waiters } = this.crew.actors;
    for (const actor of live.values()) {
      const doing = this.crew.doing(actor);
      if (doing !== undefined)
        throw new Refusal(`The ${actor.name} ${doing}. ${RULE} End it, or have it return.`);
      if (actor.isSealed) continue;
      const advice = 'Start it in the constructor or onStart(), with no top-level await left, or end it.';
      throw new Refusal(
        `The ${actor.name} is alive, and start-up did not leave it at rest. ${RULE} ${advice}`,
      );
    }
    if (waiters.size > 0) throw new Refusal('An Atomics.waitAsync is pending. Await it within the call.');
  }

  /** Wraps the state of the service's own realm. */
  save(state: Uint8Array, shared: readonly Shared[], isTrial: boolean): Uint8Array {
    const own = Buffer.from(state.buffer, state.byteOffset, state.length);
    const saved: Saved = {
      state: own,
      ...this.#gather(
        shared.map(({ buffer }) => memoryOf(buffer)),
        isTrial,
      ),
    };
    const isLate =
      saved.memories.some(([number]) => number >= this.#memories.length) ||
      saved.mail.ports.some(({ id }) => id > this.#lastIdAtSeal);
    this.objectionToUpdate = isLate
      ? "An update can't hold shared memory or a MessagePort that a call made. Make it during start-up, or remove getUpdate()."
      : undefined;
    const parts = [
      own,
      ...saved.workers.map((each) => each.saved.state),
      ...saved.memories.map((each) => each[2]),
    ];
    checkSize(parts.reduce((sum, part) => sum + (part?.length ?? 0), 0));
    const bytes = new Uint8Array(packr().pack([FORMAT, saved]));
    // msgpackr would keep a buffer of several times that size.
    packr().useBuffer(Buffer.allocUnsafeSlow(8192));
    return bytes;
  }

  /** Restores the workers, and gives what the service's own realm is to be restored from. */
  load(bytes: Uint8Array): [state: Uint8Array, shared: SharedArrayBuffer[]] {
    const [format, saved] = packr().unpack(Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length)) as [
      number,
      Saved,
    ];
    if (format !== FORMAT)
      throw new Error(`The checkpoint's threads have format ${format}. Upgrade Lockstep.`);
    const memories = new Map<number, Memory>();
    for (const [number, length, content = []] of saved.memories) {
      const memory = this.#memories[number] ?? memoryOf(new SharedArrayBuffer(length));
      new Uint8Array(memory.buffer).set(content);
      memories.set(number, memory);
    }
    const memoryAt = (number: number): Memory => memories.get(number) as Memory;
    const { actors } = this.crew;
    for (const actor of [...actors.live.values()])
      if (!saved.workers.some(({ id }) => id === actor.id)) actors.end(actor, 1);
    for (const { id, rest, saved: worker, shared } of saved.workers) {
      const actor = actors.live.get(id);
      if (actor?.isSealed !== true)
        throw new Error(`The service's start-up has not left worker thread ${id} at rest.`);
      const own = { ...worker, state: new Uint8Array(worker.state) };
      actor.hand?.ask('restore', { saved: own, memories: shared.map(memoryAt) });
      actor.activity = { kind: 'resting', rest };
    }
    const enclosureOf = (part: unknown): Enclosure | string =>
      Array.isArray(part)
        ? memoryAt(part[0] as number)
        : part instanceof Uint8Array
          ? new Uint8Array(part)
          : (part as string);
    actors.mail = Mail.restore(withEnclosures(saved.mail, enclosureOf));
    actors.waiters.clear();
    [actors.lastId, this.crew.course] = [saved.lastThread, saved.course];
    return [saved.state, saved.shared.map((number) => bufferOf(memoryAt(number)))];
  }

  /**
   * At an upgrade these workers end, and those of the new bootstrap take their place. Returns a warning if that loses
   * anything and the new code has `onUpgrade()`, and otherwise throws. `shared` is what the service's own state holds.
   */
  bequeath(shared: readonly Shared[], heir: Keeping | undefined, hasUpgrade: boolean): string[] {
    const keys = shared.map(({ buffer }) => memoryOf(buffer).key);
    const isSplit = (key: string, index: number): boolean =>
      shared[index]?.isNew === true && (this.#lent.has(key) || keys.indexOf(key) !== keys.lastIndexOf(key));
    if (keys.some(isSplit))
      throw new Error(
        'The state has a SharedArrayBuffer that came in a message or from getState(), whose copy would no longer be shared. Keep only the one that start-up made, and have setState() write into that.',
      );
    if (heir) {
      const [{ actors: old }, { actors }] = [this.crew, heir.crew];
      actors.lastId = Math.max(actors.lastId, old.lastId);
      actors.mail.lastId = Math.max(actors.mail.lastId, old.mail.lastId);
    }
    const isChanged = this.#digestAtSeal === undefined || this.#digest() !== this.#digestAtSeal;
    const isFewer = heir !== undefined && heir.crew.actors.live.size < this.crew.actors.live.size;
    if (!isChanged && !isFewer) return [];
    const loss = isChanged
      ? 'The worker threads start afresh, and they or their channels have changed since start-up.'
      : 'The new code starts fewer worker threads, so the state may hold a Worker that has none.';
    if (hasUpgrade) return [loss];
    throw new Error(
      `${loss} Keep what has to last in the service or its shared memory, or accept the loss with an onUpgrade().`,
    );
  }

  /** After an upgrade: the state has to go on with the memory that the new workers have, not with a copy of the old. */
  checkInherited(shared: readonly Shared[]): void {
    const held = new Set(shared.map(({ buffer }) => memoryOf(buffer).key));
    const isCut = ({ key }: Memory): boolean => this.#lent.has(key) && !held.has(key);
    if (shared.some(({ isNew }) => isNew) && this.#memories.slice(0, this.#ownMemories).some(isCut))
      throw new Error(
        'The new code gives its worker threads a SharedArrayBuffer of another size or layout, so they would not share the old one. Put the new one in a field of another name, and fill it in onUpgrade().',
      );
  }

  /** Of all that an upgrade would lose. Undefined if that can't be captured. */
  #digest(): string | undefined {
    try {
      this.check();
      const { workers, mail, memories } = this.#gather(this.#memories.slice(0, this.#ownMemories), true);
      const states = workers.map(({ id, saved }) => [id, saved.state]);
      const ports = mail.ports.map(({ id, items }) => [id, items.map(({ packet }) => packet)]);
      return hash('sha256', packr().pack([states, ports, memories]));
    } catch (error) {
      if (error instanceof Refusal) return undefined;
      throw error;
    }
  }

  #gather(own: readonly Memory[], isTrial: boolean): Omit<Saved, 'state'> {
    const { actors, course } = this.crew;
    const numbers = new Map(this.#memories.map(({ key }, number) => [key, number]));
    const met = new Map<number, Memory>();
    const numberOf = (memory: Memory): number => {
      const number = numbers.get(memory.key) ?? numbers.size;
      numbers.set(memory.key, number);
      met.set(number, memory);
      return number;
    };
    const shared = own.map(numberOf);
    const workers = [...actors.live.values()].map((actor) => this.#worker(actor, isTrial, numberOf));
    const mail = withEnclosures(actors.mail.snapshot(), (part) => (isMemory(part) ? [numberOf(part)] : part));
    const memories = [...met].map(([number, memory]): Saved['memories'][number] => {
      const bytes = shared.includes(number) ? undefined : bytesOf(memory);
      return [number, new Uint8Array(memory.buffer).length, bytes];
    });
    return { shared, course, lastThread: actors.lastId, workers, mail, memories };
  }

  #worker(actor: Actor, isTrial: boolean, numberOf: (memory: Memory) => number): Saved['workers'][number] {
    const { id, hand, activity } = actor;
    const captured = (hand as Hand).ask('capture', { isTrial });
    if ('refused' in captured) throw new Refusal(`In the ${actor.name}: ${captured.refused}`);
    const { rest } = activity as Extract<typeof activity, { kind: 'resting' }>;
    return { id, rest, saved: captured.saved, shared: captured.memories.map(numberOf) };
  }
}
