/**
 * Follows logical threads through promises. One drain can run the continuations of several threads (when one
 * resolves a promise that another awaits), so each promise remembers the thread that made it, and that thread
 * is the running one while the promise's reaction runs.
 */
import { promiseHooks } from 'node:v8';
import type { Cancel } from '../../base/environment.js';
import { Carrier } from '../inside/carrier.js';

/** A realm's place in the tracking. */
export interface Tracked {
  /** The running logical thread. */
  thread: number;
  /** Called, some time after the drain, for a rejection that nothing handled. */
  readonly onRejection: (reason: unknown) => void;
  readonly bootstrap: BootstrapPromises;
}

/** No checkpoint can see the functions that wait on a promise, so it has to know whether they have moved. */
export interface BootstrapPromises {
  isSealed: boolean;
  /** Made before the seal, and not resolved yet. */
  readonly pending: Set<unknown>;
  /** Since the seal, one of them has been resolved or waited for. */
  hasMoved: boolean;
}

let active: Tracked | undefined;
let hooked = false;
/** How often a promise has been made or resolved, or a reaction has begun, on this thread. */
let events = 0;
let eventsAtInit = 0;
let newest: object | undefined;
/** Set while all goes as `whenLast` hopes. */
let onLast: (() => void) | undefined;
let catchers: { readonly onOther: ((reason: unknown) => void) | undefined }[] = [];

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

function onInit(promise: object, parent: unknown, realm: Tracked): void {
  new Stamp(promise, realm);
  const { bootstrap } = realm;
  if (!bootstrap.isSealed) bootstrap.pending.add(promise);
  else if (bootstrap.pending.size > 0 && bootstrap.pending.has(parent)) bootstrap.hasMoved = true;
}

function onResolved(promise: object, bootstrap: BootstrapPromises): void {
  if (bootstrap.pending.size > 0 && bootstrap.pending.delete(promise))
    bootstrap.hasMoved ||= bootstrap.isSealed;
}

/** Promises made until `leave` belong to this realm. Returns the one that they belonged to until now. */
export function enter(realm: Tracked): Tracked | undefined {
  if (!hooked) {
    hooked = true;
    promiseHooks.createHook({
      init(promise, parent) {
        eventsAtInit = ++events;
        newest = active && promise;
        onLast = undefined;
        if (active) onInit(promise, parent, active);
      },
      before(promise) {
        events++;
        if (active) Stamp.resume(promise, active);
      },
      settled(promise) {
        events++;
        if (promise !== newest) onLast = undefined;
        if (active) onResolved(promise, active.bootstrap);
      },
      after(promise) {
        const callback = onLast;
        onLast = undefined;
        if (promise === newest && events === eventsAtInit + 2) callback?.();
      },
    });
  }
  const before = active;
  active = realm;
  return before;
}

export function leave(): void {
  active = newest = onLast = undefined;
}

export function promiseEvents(): number {
  return events;
}

/**
 * `promise` has just been made by `then`, with reactions that return nothing. If all that happens from here is that one
 * of them begins and the promise is resolved, no microtask was ahead of it and none is behind. Then `callback` follows.
 */
export function whenLast(promise: object | undefined, callback: () => void): void {
  onLast = promise !== undefined && promise === newest ? callback : undefined;
}

/** The promises that `work` makes belong to no realm. */
export function untracked<Result>(work: () => Result): Result {
  const realm = active;
  active = undefined;
  try {
    return work();
  } finally {
    active = realm;
  }
}

/**
 * Keeps services' unhandled rejections from ending this thread, until the function that it returns is called. Any
 * other goes to `onOther`, or else ends the thread as usual.
 */
export function catchServiceRejections(onOther?: (reason: unknown) => void): Cancel {
  const catcher = { onOther };
  if (catchers.push(catcher) === 1) {
    process.on('unhandledRejection', routeRejection);
    process.on('rejectionHandled', warnOfLateHandling);
  }
  return () => {
    catchers = catchers.filter((each) => each !== catcher);
    if (catchers.length > 0) return;
    process.off('unhandledRejection', routeRejection);
    process.off('rejectionHandled', warnOfLateHandling);
  };
}

/** Node warns of these unless something listens. A checkpoint causes one when it reads a rejected promise. */
function warnOfLateHandling(promise: Promise<unknown>): void {
  if (Stamp.realmOf(promise) === undefined && process.listenerCount('rejectionHandled') === 1)
    process.emitWarning('Promise rejection was handled asynchronously', 'PromiseRejectionHandledWarning');
}

function routeRejection(reason: unknown, promise: Promise<unknown>): void {
  const realm = Stamp.realmOf(promise);
  const onOther = catchers.findLast((catcher) => catcher.onOther)?.onOther;
  if (realm !== undefined) realm.onRejection(reason);
  else if (onOther) onOther(reason);
  else if (process.listenerCount('unhandledRejection') === 1) throw reason;
}
