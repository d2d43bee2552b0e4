import { group, oneWay, park, type ParkedReply, schedule } from 'lockstep/service';
import type Audit from './audit.js';
import type Vault from './vault.js';

/** Serial. It has a bootstrap that calls out, every kind of wait, and calls that come back to it. */
export default class Shop {
  #orders: { id: string; token: string; at: number }[] = [];
  #waiting: ParkedReply<number>[] = [];
  #beats = 0;
  #licence = '';

  async onStart() {
    this.#licence = await group<Audit>('audit').register('shop');
    setInterval(() => this.#beats++, 700);
  }

  async order(id: string, pauseMs: number) {
    if (pauseMs > 0) await new Promise((resolve) => setTimeout(resolve, pauseMs));
    this.#orders.push({ id, token: crypto.randomUUID(), at: Date.now() });
    return { ...this.#orders.at(-1), beats: this.#beats, licence: this.#licence };
  }

  async buy(id: string, account: number) {
    const total = await group<Vault>('vault').charge(id, account);
    oneWay<Audit>('audit').record(id);
    return { total, ...(await this.order(id, 0)) };
  }

  /** To the vault, and from there back here. */
  review() {
    return group<Vault>('vault').askShop();
  }

  count() {
    return this.#orders.length;
  }

  awaitBell(delayMs: number) {
    const reply = park<number>();
    if (this.#waiting.push(reply) === 1) schedule<Shop>(delayMs)._ring();
    return reply;
  }

  _ring() {
    for (const reply of this.#waiting.splice(0)) reply.resolve(this.#orders.length);
  }

  refuse(): never {
    throw new RangeError(`Not after ${this.#orders.length} orders.`);
  }

  ids() {
    return this.#orders.map(({ id }) => id);
  }
}
