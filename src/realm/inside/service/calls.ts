import { EFFECTS } from '../../../base/effects.js';
import {
  encodeArguments,
  isImplicitName,
  type Remote,
  type Requests,
  type Untyped,
} from '../../../base/remote.js';
import { errorOf, type Reply, resultOf } from '../../../base/reply.js';
import { host } from '../host.js';

interface Pending {
  readonly resolve: (result: unknown) => void;
  readonly reject: (error: unknown) => void;
}

/** Empty at a checkpoint, which waits for these. */
const pending = new Map<number, Pending>();

/** Returns the call's id, or throws if it is refused. With no `waiter` it is one-way. */
export function startCall(group: string, method: string, args: string, waiter: Pending | undefined): number {
  const id = host.newId();
  const refusal = host.call(id, group, method, args, waiter === undefined);
  if (refusal !== undefined) throw errorOf(refusal);
  if (waiter) pending.set(id, waiter);
  return id;
}

/** The base of objects on which any method name works. What differs between them lies in ordinary fields. */
export abstract class Stub {
  /** Underscored, as no method that can be called from outside is. */
  abstract _request(method: string, args: unknown[]): unknown;
}

// A proxy at the end of the prototype chain, not round each stub, leaves stubs plain enough for a checkpoint.
export const anyMethod: object = new Proxy(
  {},
  {
    get(target, name, stub: Stub): unknown {
      if (typeof name === 'symbol' || isImplicitName(name)) return Reflect.get(target, name, stub);
      return (...args: unknown[]) => stub._request(name, args);
    },
  },
);
Object.setPrototypeOf(Stub.prototype, anyMethod);

export class GroupStub extends Stub {
  constructor(
    readonly _group: string,
    readonly _oneWay: boolean,
  ) {
    super();
    if (typeof _group !== 'string') throw new TypeError(`A group's name is a string, not ${typeof _group}.`);
    if (_group === EFFECTS) throw new TypeError(`No group can be named ${EFFECTS}.`);
  }

  _request(method: string, args: unknown[]): unknown {
    const start = (waiter?: Pending): number => startCall(this._group, method, encodeArguments(args), waiter);
    if (!this._oneWay) return new Promise((resolve, reject) => start({ resolve, reject }));
    start();
    return undefined;
  }
}

/** Another group. Each call runs there exactly once, however many replicas make it. */
export function group<Service = Untyped>(name: string): Remote<Service> {
  return new GroupStub(name, false) as unknown as Remote<Service>;
}

/** Like `group`, but nothing waits for the result. The calls arrive in the order in which they were made. */
export function oneWay<Service = Untyped>(name: string): Requests<Service, void> {
  return new GroupStub(name, true) as unknown as Requests<Service, void>;
}

export function settleCall(id: number, reply: Reply): void {
  const call = pending.get(id);
  pending.delete(id);
  try {
    call?.resolve(resultOf(reply));
  } catch (error) {
    call?.reject(error);
  }
}
