import { publish, schedule } from 'lockstep/service';

/** Publishes from its bootstrap, on both sides of a wait, and from a timer, into a small backlog. */
export default class Ticker {
  static lockstep = { scheduling: 'concurrent', retention: { maxEvents: 12 } };
  #count = 0;

  onStart() {
    publish('a', 'started');
  }

  async tick(topic: string, waitMs: number) {
    publish(topic, ++this.#count);
    await new Promise((resolve) => setTimeout(resolve, waitMs));
    schedule<Ticker>(waitMs)._echo(topic);
    publish(topic, { count: BigInt(++this.#count), at: new Date(), luck: Math.random() });
  }

  _echo(topic: string) {
    publish(topic, new Set([++this.#count]));
  }

  getState() {
    return this.#count;
  }

  setState(count: number) {
    this.#count = count;
  }

  getUpdate() {
    return this.#count;
  }

  setUpdate(count: number) {
    this.#count = count;
  }
}
