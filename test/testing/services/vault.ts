import { group, Mutex } from 'lockstep/service';
import type Audit from './audit.js';
import type Shop from './shop.js';

/** Concurrent, and linearizable through its locks. */
export default class Vault {
  static lockstep = { scheduling: 'concurrent' };
  #accounts = Array.from({ length: 3 }, () => ({ lock: new Mutex(), ids: [] as string[] }));

  charge(id: string, account: number, pauseMs = 0) {
    const { lock, ids } = this.#accounts[account];
    return lock.runExclusive(async () => {
      const before = ids.length;
      if (pauseMs > 0) await new Promise((resolve) => setTimeout(resolve, pauseMs));
      const receipt = await group<Audit>('audit').record(`charge ${id}`);
      ids[before] = id;
      return { count: ids.length, receipt, luck: Math.random() };
    });
  }

  askShop(): Promise<number> {
    return group<Shop>('shop').count();
  }

  ids() {
    return this.#accounts.flatMap(({ ids }) => ids);
  }
}
