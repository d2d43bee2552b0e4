// `npx lockstep run examples/naming/naming.ts examples/naming/greeter.ts`
import type Naming from 'lockstep/naming';
import { group } from 'lockstep/service';

/** What callers find under the name `services/greeter`. */
export interface Registration {
  group: string;
  methods: string[];
}

/** A server that registers itself as it starts. A restored replica gets the recorded replies, and sends nothing. */
export default class Greeter {
  #replacedAnother = false;
  #greeted = 0;

  async onStart() {
    const naming = group<Naming>('naming');
    // With a time or a random id in it, each upgrade would see a new call, and make it.
    const registration: Registration = { group: 'greeter', methods: ['greet'] };
    await naming.createContext('services', { recursive: true });
    this.#replacedAnother = await naming.rebind('services/greeter', registration);
  }

  greet(name: string) {
    return { text: `Hello, ${name}.`, number: ++this.#greeted };
  }

  /** Whether the name was bound already when this server registered. */
  replacedAnother() {
    return this.#replacedAnother;
  }
}
