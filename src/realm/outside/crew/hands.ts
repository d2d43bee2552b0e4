/** The real threads that workers run on. One that ends in its event loop is kept for the next worker. */
import { MessageChannel, Worker } from 'node:worker_threads';
import type { Bundle, Program } from '../../bundle/bundle.js';
import { Baton } from './baton.js';
import type { Asks, Birth, Order, Report, Turn } from './orders.js';

const MAX_SPARE = 16;
const SPARE_MS = 30_000;

const spare = new Set<Hand>();

export class Hand {
  readonly #thread: Worker;
  readonly #baton: Baton<Order, Report>;
  /** The code that the thread has compiled. */
  #bundle: Bundle | undefined;
  #expiry: NodeJS.Timeout | undefined;

  private constructor() {
    const [{ port1, port2: port }, flags] = [new MessageChannel(), new SharedArrayBuffer(8)];
    this.#baton = new Baton(port1, flags, 0);
    this.#thread = new Worker(new URL('./entry.js', import.meta.url), {
      execArgv: [],
      workerData: { port, flags },
      transferList: [port],
    });
    this.#thread.unref();
  }

  static for(bundle: Bundle): Hand {
    const all = [...spare];
    const hand = all.find((each) => each.#bundle === bundle) ?? all[0] ?? new Hand();
    spare.delete(hand);
    clearTimeout(hand.#expiry);
    return hand;
  }

  start(program: Program, birth: Birth, turn: Turn): Report {
    const isKnown = this.#bundle === program.bundle;
    this.#bundle = program.bundle;
    return this.give({ kind: 'start', turn, birth, program: isKnown ? undefined : program });
  }

  give(order: Order): Report {
    const report = this.#baton.pass(order);
    if (report.kind === 'broken') throw new Error(`A worker's thread has failed: ${report.text}`);
    return report;
  }

  ask<Topic extends keyof Asks>(topic: Topic, about: Asks[Topic][0]): Asks[Topic][1] {
    return (this.give({ kind: 'ask', topic, about } as Order) as { answer: Asks[Topic][1] }).answer;
  }

  /** Only for a worker that has none of its code on the stack. */
  release(): void {
    if (spare.size >= MAX_SPARE) return this.end();
    this.ask('drop', null);
    spare.add(this);
    this.#expiry = setTimeout(() => this.end(), SPARE_MS).unref();
  }

  /** The thread waits for a turn that never comes, so no `finally` of the worker's runs. */
  end(): void {
    spare.delete(this);
    void this.#thread.terminate();
  }
}
