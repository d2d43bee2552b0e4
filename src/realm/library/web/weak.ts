/** When garbage is collected differs between replicas. The language allows it never to be, so here it never is. */
import { isObject } from '../kind.js';
import { provide } from '../system.js';

function checkTarget(target: unknown, what: string): void {
  const isUnique = typeof target === 'symbol' && Symbol.keyFor(target) === undefined;
  if (!isObject(target) && typeof target !== 'function' && !isUnique)
    throw new TypeError(`${what}: invalid target`);
}

class WeakRef {
  readonly #target: unknown;

  constructor(target: unknown) {
    checkTarget(target, 'WeakRef');
    this.#target = target;
  }

  deref(): unknown {
    return this.#target;
  }
}

class FinalizationRegistry {
  readonly #tokens = new WeakSet();

  constructor(cleanUp: unknown) {
    if (typeof cleanUp !== 'function') throw new TypeError('FinalizationRegistry: cleanup must be callable');
  }

  register(target: unknown, held: unknown, token?: object): void {
    checkTarget(target, 'FinalizationRegistry.prototype.register');
    if (target === held)
      throw new TypeError('FinalizationRegistry.prototype.register: target and holdings must not be same');
    if (token !== undefined) this.#tokens.add(token);
  }

  unregister(token: object): boolean {
    checkTarget(token, 'FinalizationRegistry.prototype.unregister');
    return this.#tokens.delete(token);
  }
}

for (const { name, prototype } of [WeakRef, FinalizationRegistry])
  Object.defineProperty(prototype, Symbol.toStringTag, { value: name, configurable: true });
provide({ WeakRef, FinalizationRegistry });
