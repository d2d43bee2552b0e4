import { park, publish } from 'lockstep/service';
import Ledger from './ledger.js';

/** A ledger with calls that wait, a topic and an app: one of each thing that a protocol has to carry. */
export default class Desk extends Ledger {
  #parked: { resolve(value: string): void }[] = [];

  wait() {
    const reply = park<string>();
    this.#parked.push(reply);
    return reply;
  }

  waiting() {
    return this.#parked.length;
  }

  release(value: string) {
    for (const reply of this.#parked.splice(0)) reply.resolve(value);
  }

  announce(data: unknown) {
    publish('news', data);
  }

  repeat(text: string, count: number) {
    return text.repeat(count);
  }

  fetch(request: Request) {
    return Response.json([...request.headers.keys()]);
  }
}
