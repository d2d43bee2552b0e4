// `npx lockstep test examples/auction/scenario.ts`, or `npx lockstep chaos examples/auction/scenario.ts`
import type { Scenario } from 'lockstep/testing';
import type Auction from './auction.js';
import type { News } from './auction.js';

export default {
  services: [new URL('auction.ts', import.meta.url)],
  async workload({ auction }, { client, follow, history, integer, pick }) {
    const lot = pick(['vase', 'clock']);
    const news = await follow<News>('auction', lot);
    await auction.bid(lot, `bidder ${client}`, history.length + integer(1, 5));
    const bids = news.filter(({ data }) => data.kind === 'bid').map(({ data }) => data.cents);
    if (bids.some((cents, index) => index > 0 && cents <= bids[index - 1]))
      throw new Error(`The bids for the ${lot} did not rise: ${bids.join(', ')}.`);
  },
} satisfies Scenario<{ auction: Auction }>;
