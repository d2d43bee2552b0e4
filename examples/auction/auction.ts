// `npx lockstep run examples/auction/auction.ts`, then `curl -N localhost:7400/streams/auction/vase`
import { publish, schedule } from 'lockstep/service';

export interface News {
  readonly kind: 'bid' | 'sold';
  readonly bidder: string;
  readonly cents: number;
  readonly at: Date;
}

/** Each lot is a topic. It is sold once nobody has bid for a minute. */
export default class Auction {
  #lots = new Map<string, News>();

  async bid(lot: string, bidder: string, cents: number) {
    if (!Number.isSafeInteger(cents)) throw new RangeError('Bid a whole number of cents.');
    const best = this.#lots.get(lot);
    if (best?.kind === 'sold' || cents <= (best?.cents ?? 0)) return false;
    this.#announce(lot, { kind: 'bid', bidder, cents, at: new Date() });
    schedule<Auction>(60_000)._sell(lot, cents);
    return true;
  }

  async best(lot: string) {
    return this.#lots.get(lot);
  }

  _sell(lot: string, cents: number) {
    const best = this.#lots.get(lot);
    if (best?.cents === cents) this.#announce(lot, { ...best, kind: 'sold', at: new Date() });
  }

  #announce(lot: string, news: News) {
    publish(lot, news);
    this.#lots.set(lot, news);
  }
}
