import { RandomStream } from '../../realm/outside/random.js';

/** No log gets this far into its stream. */
const SPARE_OFFSET = 2 ** 48;
const FLOAT_BYTES = 7;

/**
 * Gives new code, in each entry, the random bytes that the recorded code drew there, and others once those are used up.
 * Otherwise one more draw would change every id that comes after it.
 */
export class Draws extends RandomStream {
  #end = 0;
  #spare = SPARE_OFFSET;

  allow(start: number, end: number): void {
    [this.offset, this.#end] = [start, end];
  }

  override fill(target: Uint8Array): void {
    this.#draw(target.length, () => super.fill(target));
  }

  override float(): number {
    return this.#draw(FLOAT_BYTES, () => super.float());
  }

  #draw<Result>(bytes: number, draw: () => Result): Result {
    const { offset } = this;
    if (offset + bytes <= this.#end) return draw();
    this.offset = this.#spare;
    const result = draw();
    [this.#spare, this.offset] = [this.offset, offset];
    return result;
  }
}
