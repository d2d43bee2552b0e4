import { group } from 'lockstep/service';

export default class Starter {
  #answers = [];

  async onStart() {
    for (let call = 0; call < 1000; call++) this.#answers.push(await group('counter').add(1));
  }
}
