import { group } from 'lockstep/service';
import type Office from './office.js';

export default class Clerk {
  static lockstep = { scheduling: 'POLICY' };
  #filed: string[] = [];

  motto() {
    return `motto ${Math.random()}`;
  }

  file(name: string) {
    this.#filed.push(name);
  }

  async advise(topic: string): Promise<string> {
    await new Promise((resolve) => setTimeout(resolve, 100));
    return `${topic} with ticket ${await group<Office>('office').ticket()}`;
  }

  report() {
    return this.#filed;
  }
}
