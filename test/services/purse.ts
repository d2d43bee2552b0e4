import { group, oneWay } from 'lockstep/service';

/** Runs as two groups that send each other money. What one has sent, the other must have received, and once. */
export default class Purse {
  static lockstep = { scheduling: 'concurrent' };
  #cents = 0;
  #sent: string[] = [];
  #received: string[] = [];

  async transfer(id: string, to: string, cents: number) {
    this.#cents -= cents;
    this.#sent.push(id);
    if (cents % 3 === 0) oneWay<Purse>(to).credit(id, cents);
    else await group<Purse>(to).credit(id, cents);
    return id;
  }

  async credit(id: string, cents: number) {
    if (cents % 2 === 0) await new Promise((resolve) => setTimeout(resolve, 2));
    this.#cents += cents;
    this.#received.push(id);
  }

  books() {
    return { cents: this.#cents, sent: this.#sent, received: this.#received };
  }

  echo(value?: unknown) {
    return value;
  }

  spin() {
    for (;;);
  }
}
