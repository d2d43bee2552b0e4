import { type CallError, group, oneWay, park, type ParkedReply } from 'lockstep/service';

/** Both ends of the calls between domains. */
export default class Teller {
  #notes: unknown[] = [];
  #parked: ParkedReply<string>[] = [];
  #outcomes: unknown[] = [];

  /** Its result, or why there is none. */
  async ask(target: string, method: string, ...args: unknown[]) {
    try {
      return await group(target)[method](...args);
    } catch (error) {
      const { code, outcome, message } = error as CallError;
      return { code, outcome, message };
    }
  }

  /** The call outlives this operation. */
  begin(target: string, method: string, ...args: unknown[]) {
    void this.ask(target, method, ...args).then((outcome) => this.#outcomes.push(outcome));
  }

  outcomes() {
    return this.#outcomes;
  }

  send(target: string, from: number, count: number, method = 'note') {
    for (let number = from; number < from + count; number++) oneWay(target)[method](number);
  }

  /** Every third call is to a method that an interceptor may refuse. */
  mix(target: string, count: number) {
    for (let number = 0; number < count; number++)
      oneWay(target)[number % 3 === 1 ? 'secret' : 'note'](number);
  }

  /** Its arguments take this many characters when they are encoded. */
  long(target: string, length: number, filler: string) {
    const each = JSON.stringify(filler).length - 2;
    return this.ask(target, 'measure', filler.repeat(Math.floor((length - 4) / each)));
  }

  huge(target: string) {
    return this.ask(target, 'note', 10n ** 100_001n);
  }

  /** Each group holds its thread of control while it waits for the other. */
  cross(target: string, self: string) {
    oneWay(target).crossBack(self);
    return this.ask(target, 'echo', 'through');
  }

  async crossBack(target: string) {
    this.#outcomes.push(await this.ask(target, 'echo', 'through'));
  }

  note(note: unknown) {
    return this.#notes.push(note);
  }

  secret(note: unknown) {
    return this.note(note);
  }

  notes() {
    return this.#notes;
  }

  echo(value: unknown) {
    return value;
  }

  measure(text: string) {
    return text.length;
  }

  fail() {
    throw new RangeError('No funds.');
  }

  hold(note: unknown) {
    this.note(note);
    this.#parked.push(park<string>());
    return this.#parked.at(-1);
  }

  release() {
    for (const reply of this.#parked.splice(0)) reply.resolve('released');
  }
}
