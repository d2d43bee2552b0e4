// scripts/record.js runs this under each scheduling policy, and upgrades it to the next VERSION.
import { Condition, group, Mutex, oneWay, park, publish, schedule, Semaphore } from 'lockstep/service';
import type { DurableTimer, ParkedReply } from 'lockstep/service';
import type Clerk from './clerk.js';
import { stamp } from './stamps.js';

const VERSION: number = 1;
const CENTURY_MS = 100 * 365 * 86_400_000;

const sleep = (ms: number) => new Promise((resolve) => setTimeout(resolve, ms));
let steps = 0;

class Account {
  #cents = 0n;
  readonly opened = new Date();

  add(cents: number) {
    return (this.#cents += BigInt(cents));
  }
}

export default class Office {
  static lockstep = { scheduling: 'POLICY' };
  #accounts = new Map<string, Account>();
  /** The order in which things ran, which is what a policy decides. */
  #journal: string[] = [];
  #mutex = new Mutex('books');
  #desks = new Semaphore(2);
  #changed = new Condition();
  #waiting = new Map<string, ParkedReply<string>>();
  #reminders = new Map<string, DurableTimer>();
  #tickets: (() => number) | undefined;
  #lingering: ReturnType<typeof setTimeout> | undefined;
  #motto = '';

  async onStart() {
    this.#motto = await group<Clerk>('clerk').motto();
    setInterval(() => {}, 86_400_000);
  }

  onUpgrade() {
    this.#note(`upgraded to ${VERSION}`);
  }

  #note(text: string) {
    this.#journal.push(`${++steps} ${text}`);
  }

  deposit(name: string, cents: number) {
    return this.#desks.runExclusive(async () => {
      this.#note(`${name} enters`);
      const account = this.#accounts.get(name) ?? new Account();
      this.#accounts.set(name, account);
      const balance = await this.#mutex.runExclusive(() => sleep(cents % 4).then(() => account.add(cents)));
      this.#changed.notifyAll();
      publish('deposits', { name, balance });
      oneWay<Clerk>('clerk').file(name);
      this.#note(`${name} leaves`);
      return { balance: String(balance), receipt: crypto.randomUUID(), at: new Date(), version: VERSION };
    });
  }

  async watch() {
    this.#note(`watched ${await this.#changed.wait(20)}`);
  }

  /** The clerk calls back while this waits. */
  async consult(topic: string) {
    this.#note(`consulted ${await group<Clerk>('clerk').advise(topic)}`);
  }

  ticket() {
    let last = 100;
    return (this.#tickets ??= () => ++last)();
  }

  async certify(text: string) {
    const stamped = await stamp(text);
    this.#note(`certified ${stamped}`);
    return stamped;
  }

  async microtasks() {
    queueMicrotask(() => this.#note('microtask'));
    const racers = [
      Promise.resolve('first'),
      (async () => Promise.resolve('second'))(),
      sleep(0).then(() => 'third'),
    ];
    await Promise.all(racers.map((racer) => racer.then((name) => this.#note(name))));
  }

  remind(name: string, isSoon: boolean) {
    this.#reminders.set(name, schedule<Office>(isSoon ? 1 : CENTURY_MS)._ring(name));
  }

  _ring(name: string) {
    this.#reminders.delete(name);
    this.#note(`rang ${name}`);
  }

  wait(name: string) {
    const reply = park<string>();
    this.#waiting.set(name, reply);
    return reply;
  }

  release(name: string) {
    this.#waiting.get(name)?.resolve(`released ${name}`);
    return this.#waiting.delete(name);
  }

  /** While the timer is pending no checkpoint can be taken, not even at a stop. */
  linger(isOn: boolean) {
    clearTimeout(this.#lingering);
    this.#lingering = isOn ? setTimeout(() => {}, 86_400_000) : undefined;
  }

  draw() {
    return [Math.random(), crypto.randomUUID()];
  }

  refuse() {
    throw Object.assign(new RangeError('refused'), { code: 'E_REFUSED' });
  }

  spin() {
    for (;;);
  }

  report() {
    return {
      ...{ version: VERSION, motto: this.#motto, journal: this.#journal, waiting: [...this.#waiting.keys()] },
      accounts: [...this.#accounts].map(([name, account]) => [name, account.add(0), account.opened]),
      reminders: [...this.#reminders].map(([name, { dueAt }]) => [name, dueAt]),
    };
  }
}
