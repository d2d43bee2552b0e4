// scripts/record.js runs this and site.ts for what the office lacks: worker threads, an app, and a deadlock.
import { once } from 'node:events';
import { Worker } from 'node:worker_threads';
import { group } from 'lockstep/service';

export default class Mill {
  #memory = new SharedArrayBuffer(8);
  #stones = [this.#stone(), this.#stone()];

  #stone() {
    return new Worker(new URL('./stone.js', import.meta.url), { workerData: this.#memory });
  }

  /** Two lasting threads and a passing one race on shared memory, so the count shows where each turn ended. */
  async grind(rounds: number) {
    const passing = this.#stone();
    const asked = [...this.#stones, passing].map(async (stone) => {
      stone.postMessage(rounds);
      return (await once(stone, 'message'))[0];
    });
    const replies = await Promise.all(asked);
    await passing.terminate();
    return { replies, count: new Int32Array(this.#memory)[0] };
  }

  async cross() {
    await new Promise((resolve) => setTimeout(resolve, 200));
    return group<{ touch(): string }>('site').touch();
  }

  touch() {
    return 'mill';
  }
}
