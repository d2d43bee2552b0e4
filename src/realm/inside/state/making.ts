import { Carrier } from '../carrier.js';
import type { Making } from './keeper.js';

/** A note that no reflection or proxy trap sees, and that is collected with its object. */
class Note extends Carrier {
  readonly #making: Making;

  constructor(target: object, making: Making) {
    super(target);
    this.#making = making;
  }

  static read(target: object): Making | undefined {
    return #making in target ? target.#making : undefined;
  }
}

export function note<Made extends object>(made: Made, making: Making): Made {
  new Note(made, making);
  return made;
}

export function makingOf(value: object): Making | undefined {
  return Note.read(value);
}

/** Makes `bind`, `Proxy` and `Proxy.revocable` note what they were given. They behave as before in all else. */
export function recordMakings(): void {
  const { apply } = Reflect;
  // eslint-disable-next-line @typescript-eslint/unbound-method -- it is applied to each function in turn
  const nativeBind = Function.prototype.bind;
  const NativeProxy = Proxy;
  const nativeRevocable = Proxy.revocable.bind(Proxy);
  // A proxy of a built-in keeps its name, its length and its `[native code]`.
  const replace = <Native extends object>(native: Native, traps: ProxyHandler<Native>): Native =>
    new NativeProxy(native, Object.setPrototypeOf(traps, null) as ProxyHandler<Native>);

  Function.prototype.bind = replace(nativeBind, {
    apply: (_, target: object, values: unknown[]) =>
      note(apply(nativeBind, target, values) as object, { kind: 'bound', target, values }),
  });
  Proxy.revocable = replace(Proxy.revocable, {
    apply(_, __, { 0: target, 1: handler }: [object, object]) {
      const pair = nativeRevocable(target, handler);
      const { proxy, revoke } = pair;
      note(revoke, { kind: 'revoker', proxy: note(proxy, { kind: 'proxy', target, handler, revoke }) });
      return pair;
    },
  });
  globalThis.Proxy = replace(NativeProxy, {
    construct: (_, { 0: target, 1: handler }: [object, object]) =>
      note(new NativeProxy(target, handler), { kind: 'proxy', target, handler }),
  });

  // Nothing else tells this function from the resolve function of a promise.
  const { prototype } = Intl.NumberFormat;
  const { get } = Object.getOwnPropertyDescriptor(prototype, 'format') as { get: () => object };
  const noting = replace(get, {
    apply(_, formatter: object) {
      const format = apply(get, formatter, []);
      return makingOf(format) ? format : note(format, { kind: 'formatter' });
    },
  });
  Object.defineProperty(prototype, 'format', { get: noting });
}
