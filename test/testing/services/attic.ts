/** Keeps a few long texts. */
export default class Attic {
  static lockstep = { reads: ['sizes'] };
  #boxes = new Map<number, string>();

  store(box: number, text: string) {
    const before = this.#boxes.get(box)?.length ?? 0;
    this.#boxes.set(box, text);
    return before;
  }

  sizes() {
    return [...this.#boxes.values()].map(({ length }) => length);
  }
}
