/** A few numbers that a member and its group share, so that the group can see into a thread that no longer answers. */
import type { Step } from '../logging/entries.js';

export enum Phase {
  Idle,
  /** Lockstep's own work on a message, which is brief. */
  Working,
  /** Bootstrapping, capturing or restoring, which may take long. */
  Heavy,
  /** A step of service code. */
  Step,
  /** A step that captures or converts the state. */
  HeavyStep,
  /** Service code that is no step: a read, or `isAlive`. */
  Aside,
  /** A step that takes a checkpoint with no hook of the service's, so that leaving it out changes no output. */
  Capture,
}

/** A step, and what is known of the operation that it belongs to. */
export interface Place {
  readonly step: Step;
  /** The step that began the operation, if a call or a durable timer did. */
  readonly begun: Step | undefined;
  /** Whether since then nothing else has run, and nothing has been given out. */
  readonly isAlone: boolean;
}

enum Slot {
  Beats,
  Phase,
  Position,
  Count,
  BegunPosition,
  BegunCount,
  IsAlone,
  Released,
}

export class Pulse {
  /** The member writes these. They are read for what they say only while it stands still, so they need no atomics. */
  readonly #cells: Float64Array;
  readonly #released: BigInt64Array;

  /** `mirror` is given `written` whenever that changes, for a group that does not share this memory. */
  constructor(
    readonly buffer = new SharedArrayBuffer(8 * (Slot.Released + 1)),
    private readonly mirror?: (written: Uint8Array) => void,
  ) {
    this.#cells = new Float64Array(buffer, 0, Slot.Released);
    this.#released = new BigInt64Array(buffer, 8 * Slot.Released, 1);
  }

  /** The bytes of all that the member writes. */
  get written(): Uint8Array {
    return new Uint8Array(this.buffer, 0, this.#cells.byteLength);
  }

  /** Rises whenever the member moves on. */
  get beats(): number {
    return this.#at(Slot.Beats);
  }

  get phase(): Phase {
    // eslint-disable-next-line @typescript-eslint/no-unsafe-enum-assignment -- only `enter` writes it
    return this.#at(Slot.Phase);
  }

  /** Undefined unless the member is in a step. */
  get place(): Place | undefined {
    if (this.phase !== Phase.Step && this.phase !== Phase.HeavyStep && this.phase !== Phase.Capture)
      return undefined;
    const begun = { position: this.#at(Slot.BegunPosition), count: this.#at(Slot.BegunCount) };
    return {
      step: { position: this.#at(Slot.Position), count: this.#at(Slot.Count) },
      begun: begun.position > 0 ? begun : undefined,
      isAlone: this.#at(Slot.IsAlone) === 1,
    };
  }

  /** The group has given out all output up to this position. */
  get released(): number {
    return Number(Atomics.load(this.#released, 0));
  }

  set released(position: number) {
    Atomics.store(this.#released, 0, BigInt(position));
  }

  enter(phase: Phase): void {
    this.#cells[Slot.Beats] = this.beats + 1;
    this.#cells[Slot.Phase] = phase;
    this.mirror?.(this.written);
  }

  enterStep(phase: Phase, position: number, count: number, begun: Step | undefined, isAlone: boolean): void {
    const cells = this.#cells;
    cells[Slot.Position] = position;
    cells[Slot.Count] = count;
    cells[Slot.BegunPosition] = begun?.position ?? 0;
    cells[Slot.BegunCount] = begun?.count ?? 0;
    cells[Slot.IsAlone] = Number(isAlone);
    this.enter(phase);
  }

  #at(slot: Slot): number {
    return this.#cells[slot] as number;
  }
}
