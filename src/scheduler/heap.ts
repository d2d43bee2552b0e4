/** A binary min-heap whose items can go stale: those that fail `isLive` are dropped when they are met. */
export class Heap<Item> {
  #items: Item[] = [];
  #sweepAt = 1024;

  constructor(
    private readonly before: (a: Item, b: Item) => boolean,
    private readonly isLive: (item: Item) => boolean,
  ) {}

  push(item: Item): void {
    if (this.#items.length >= this.#sweepAt) this.#sweep();
    const items = this.#items;
    let index = items.length;
    while (index > 0) {
      const parent = items[(index - 1) >> 1] as Item;
      if (!this.before(item, parent)) break;
      items[index] = parent;
      index = (index - 1) >> 1;
    }
    items[index] = item;
  }

  peek(): Item | undefined {
    while (this.#items.length > 0 && !this.isLive(this.#items[0] as Item)) this.#removeFirst();
    return this.#items[0];
  }

  pop(): Item | undefined {
    const first = this.peek();
    if (first !== undefined) this.#removeFirst();
    return first;
  }

  /** The live items, in order. */
  sorted(): Item[] {
    return this.#items.filter(this.isLive).sort((a, b) => (this.before(a, b) ? -1 : 1));
  }

  /** Takes out the live items, in order. */
  drain(): Item[] {
    const items = this.sorted();
    this.#items = [];
    return items;
  }

  /** Keeps stale items from outnumbering live ones. A sorted array is a heap. */
  #sweep(): void {
    this.#items = this.sorted();
    this.#sweepAt = Math.max(1024, 2 * this.#items.length);
  }

  #removeFirst(): void {
    const items = this.#items;
    const item = items.pop() as Item;
    if (items.length === 0) return;
    let index = 0;
    for (let child = 1; child < items.length; child = 2 * index + 1) {
      if (child + 1 < items.length && this.before(items[child + 1] as Item, items[child] as Item)) child++;
      if (!this.before(items[child] as Item, item)) break;
      items[index] = items[child] as Item;
      index = child;
    }
    items[index] = item;
  }
}
