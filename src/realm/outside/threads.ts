/**
 * Follows logical threads through promises. One drain can run the continuations of several threads (when one
 * resolves a promise that another awaits), so each promise remembers the thread that made it, and that thread
 * is the running one while the promise's reaction runs.
 */
import { promiseHooks } from 'node:v8';

/** A realm's place in the tracking. */
export interface Tracked {
  /** The running logical thread. */
  thread: number;
  /** Called, some time after the drain, for a rejection that nothing handled. */
  readonly onRejection: (reason: unknown) => void;
}

let active: Tracked | undefined;
let hooked = false;

/** Returning an object from a base constructor lets a subclass put private fields on it, which nothing else sees. */
// eslint-disable-next-line @typescript-eslint/no-extraneous-class
class Carrier {
  constructor(target: object) {
    return target;
  }
}

class Stamp extends Carrier {
  readonly #realm: Tracked;
  readonly #thread: number;

  constructor(promise: object, realm: Tracked) {
    super(promise);
    this.#realm = realm;
    this.#thread = realm.thread;
  }

  static resume(promise: object, realm: Tracked): void {
    if (#thread in promise) realm.thread = promise.#thread;
  }

  static realmOf(promise: object): Tracked | undefined {
    return #realm in promise ? promise.#realm : undefined;
  }
}

/** Promises made until `leave` belong to this realm. */
export function enter(realm: Tracked): void {
  if (!hooked) {
    hooked = true;
    promiseHooks.createHook({
      init: (promise) => active && new Stamp(promise, active),
      before: (promise) => active && Stamp.resume(promise, active),
    });
  }
  active = realm;
}

export function leave(): void {
  active = undefined;
}

/** Keeps a service's unhandled rejections from ending this thread. Any other still does. */
export function catchServiceRejections(): void {
  if (!process.listeners('unhandledRejection').includes(routeRejection))
    process.on('unhandledRejection', routeRejection);
}

function routeRejection(reason: unknown, promise: Promise<unknown>): void {
  const realm = Stamp.realmOf(promise);
  if (realm !== undefined) realm.onRejection(reason);
  else if (process.listenerCount('unhandledRejection') === 1) throw reason;
}
