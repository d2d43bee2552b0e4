import { Mutex as AsyncMutex } from 'async-mutex';
import {
  Condition,
  group,
  Mutex,
  oneWay,
  park,
  type ParkedReply,
  schedule,
  Semaphore,
} from 'lockstep/service';

/** A generated program. Each step is carried out with the real construct that it names. */
export type Step =
  | {
      do:
        | 'note'
        | 'random'
        | 'yield'
        | 'immediate'
        | 'throw'
        | 'reject'
        | 'hang'
        | 'notify'
        | 'unpark'
        | 'cancel';
    }
  | { do: 'sleep' | 'wait'; ms: number }
  | { do: 'all' | 'race'; branches: Step[][] }
  | { do: 'lock'; lock: number; body: Step[] }
  | { do: 'try' | 'detach'; body: Step[] }
  | { do: 'timer' | 'schedule'; ms: number; body: Step[] }
  | { do: 'call' | 'send'; to: string; key: number; body: Step[] };

const sleep = (ms: number) => new Promise((resolve) => setTimeout(resolve, ms));
let notes = 0;

/** Everything that happens is folded into `#trace`, so any difference in order shows in every later reply. */
export default class Interpreter {
  #trace = 0;
  #locks = [new Mutex('m0'), new Mutex('m1'), new Semaphore(2, 's'), new AsyncMutex()];
  #changed = new Condition();
  #parked: ParkedReply<number>[] = [];
  #timers: { cancel(): boolean }[] = [];

  async onStart() {
    await sleep(1);
    setInterval(() => this.#note('interval'), 37);
  }

  async run(key: number, steps: Step[]) {
    await this.#steps(steps);
    return [key, this.#trace, notes];
  }

  parked() {
    const reply = park<number>();
    this.#parked.push(reply);
    return reply;
  }

  #note(what: unknown) {
    for (const character of `${what} ${Date.now()} ${++notes}`) {
      this.#trace = (Math.imul(this.#trace, 31) + character.charCodeAt(0)) | 0;
    }
  }

  async #steps(steps: Step[]) {
    for (const step of steps) this.#note(`${step.do} ${await this.#step(step)}`);
  }

  #step(step: Step): unknown {
    const body = () => this.#steps('body' in step ? step.body : []);
    switch (step.do) {
      case 'note':
      case 'yield':
        return step.do === 'yield' && Promise.resolve().then(() => 1);
      case 'random':
        return Math.random() + crypto.randomUUID();
      case 'immediate':
        return new Promise((resolve) => setImmediate(resolve));
      case 'throw':
        throw new Error('thrown');
      case 'reject':
        return void Promise.reject(new Error('unhandled'));
      case 'hang':
        return new Promise(() => undefined);
      case 'sleep':
        return sleep(step.ms);
      case 'wait':
        return this.#changed.wait(step.ms);
      case 'notify':
        return this.#changed.notify();
      case 'unpark':
        return this.#parked.shift()?.resolve(this.#trace);
      case 'cancel':
        return this.#timers.pop()?.cancel();
      case 'all':
        return Promise.all(step.branches.map((branch) => this.#steps(branch)));
      case 'race':
        return Promise.race(step.branches.map((branch, index) => this.#steps(branch).then(() => index)));
      case 'lock':
        return this.#locks[step.lock].runExclusive(body);
      case 'try':
        return body().catch((error) => error.stack);
      case 'detach':
        return void body();
      case 'timer':
        return void setTimeout(body, step.ms);
      case 'schedule':
        return this.#timers.push(schedule<Interpreter>(step.ms).run(0, step.body));
      case 'call':
        return group<Interpreter>(step.to).run(step.key, step.body);
      case 'send':
        return oneWay<Interpreter>(step.to).run(step.key, step.body);
    }
  }
}
