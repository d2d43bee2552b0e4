import EventEmitter, { SPEND } from '../../library/node/emitter.js';
import { coded, invalidArgument } from '../errors.js';
import { isObject } from '../kind.js';
import { native } from '../system.js';
import type { Event, EventKind, Parcel } from './contract.js';
import { pack, type Porter, unpack } from './parcels.js';
import { call, type Recipient, tables, touch } from './pump.js';

type Listener = (...args: unknown[]) => unknown;
type WebListener = Listener | { handleEvent: Listener };
export type Transfers = Iterable<unknown> | { transfer?: Iterable<unknown> } | null | undefined;

const INTERNAL = Symbol('internal');

/** An emitter at one end of a channel. Messages wait in the channel for as long as it has no listener for them. */
export abstract class Endpoint extends EventEmitter implements Recipient {
  _hasRef = true;

  /** 0 once it is closed, or has moved to another thread. */
  get _port(): number {
    return tables().endpoints.get(this)?.[0] ?? 0;
  }

  abstract _isListening(): boolean;
  abstract _isHolding(): boolean;
  abstract _take(event: Event): void;

  /** Those that listen only once would have gone with the event, and would otherwise get the next in its place. */
  _pass(kind: EventKind): void {
    for (const each of this.rawListeners(kind) as (Listener & {
      listener?: unknown;
      [SPEND]?: () => void;
    })[]) {
      each[SPEND]?.();
      if (each.listener) this.off(kind, each);
    }
    if (kind !== 'exit' && kind !== 'close') return;
    this._detach();
    this.removeAllListeners();
  }

  _attach(port: number, thread = -1): void {
    tables().ports.set(port, this);
    tables().endpoints.set(this, [port, thread]);
  }

  _detach(): void {
    tables().ports.delete(this._port);
    tables().endpoints.delete(this);
  }

  postMessage(value: unknown, transfers?: Transfers): void {
    send(value, transfers, (parcel) => call('post', this._port, ...parcel));
  }

  ref(): this {
    this._hasRef = true;
    return this;
  }

  unref(): this {
    this._hasRef = false;
    return this;
  }

  hasRef(): boolean {
    return this._hasRef;
  }
}

for (const name of ['on', 'addListener', 'prependListener']) {
  const add = Reflect.get(EventEmitter.prototype, name) as Listener;
  function addAndLook(this: Endpoint, event: unknown, listener: unknown): unknown {
    if (event === 'message' && this._port !== 0) touch();
    return add.call(this, event, listener);
  }
  Object.defineProperty(Endpoint.prototype, name, { value: addAndLook, writable: true, configurable: true });
}

export class MessagePort extends Endpoint {
  #onMessage: Listener | null = null;
  #webListeners: { type: string; listener: WebListener; once: boolean }[] = [];

  constructor(key?: symbol, id = 0) {
    if (key !== INTERNAL) throw coded(TypeError, 'ERR_CONSTRUCT_CALL_INVALID', 'Illegal constructor');
    super();
    this._attach(id);
  }

  get onmessage(): Listener | null {
    return this.#onMessage;
  }

  set onmessage(listener: unknown) {
    if (this.#onMessage) this.removeEventListener('message', this.#onMessage);
    this.#onMessage = typeof listener === 'function' ? (listener as Listener) : null;
    if (this.#onMessage) this.addEventListener('message', this.#onMessage);
  }

  addEventListener(type: string, listener: WebListener, options?: { once?: boolean }): void {
    touch();
    this.removeEventListener(type, listener);
    this.#webListeners.push({ type, listener, once: options?.once === true });
  }

  removeEventListener(type: string, listener: WebListener): void {
    this.#webListeners = this.#webListeners.filter(
      (each) => each.type !== type || each.listener !== listener,
    );
  }

  /** A listener starts it. */
  start(): void {
    return;
  }

  close(listener?: Listener): void {
    if (listener) this.once('close', listener);
    touch();
    call('close', this._port);
  }

  _isListening(): boolean {
    return this.listenerCount('message') > 0 || this.#webListeners.some(({ type }) => type === 'message');
  }

  _isHolding(): boolean {
    return this._hasRef && this._isListening();
  }

  override _pass(kind: EventKind): void {
    super._pass(kind);
    this.#webListeners = this.#webListeners.filter(
      ({ type, once }) => kind !== 'close' && !(once && type === kind),
    );
  }

  _take([kind, , ...parcel]: Event): void {
    if (kind === 'message') return this._dispatch(kind, received(parcel));
    this._detach();
    this._dispatch('close');
  }

  _dispatch(type: string, ...data: unknown[]): void {
    const due = this.#webListeners.filter((each) => each.type === type);
    this.emit(type, ...data);
    for (const { listener, once } of due) {
      const event = { type, data: data[0], target: this };
      if (once) this.removeEventListener(type, listener);
      if (typeof listener === 'function') listener.call(this, event);
      else listener.handleEvent(event);
    }
  }
}

export function openPort(id: number): MessagePort {
  return new MessagePort(INTERNAL, id);
}

const porter: Porter = {
  idOf: (value) => (value instanceof MessagePort ? value._port : undefined),
  open: openPort,
};

/** What is in the transfer list is given up only once `post` has taken the parcel. */
export function send<Result>(value: unknown, transfers: Transfers, post: (parcel: Parcel) => Result): Result {
  const list = isObject(transfers) && !(Symbol.iterator in transfers) ? transfers.transfer : transfers;
  const moved = [...(list ?? [])];
  if (
    !moved.every((each) => each instanceof ArrayBuffer || (each instanceof MessagePort && each._port !== 0))
  )
    throw coded(TypeError, 'ERR_INVALID_TRANSFER_OBJECT', 'Found invalid object in transferList');
  const parcel = pack(value, moved, porter);
  touch();
  const result = post(parcel);
  for (const each of moved) {
    if (each instanceof ArrayBuffer) native('detach', each);
    else if (parcel.includes((each as MessagePort)._port)) (each as MessagePort)._detach();
    else (each as MessagePort).close();
  }
  return result;
}

export function received(parcel: Parcel): unknown {
  return unpack(parcel, porter);
}

export class MessageChannel {
  readonly port1: MessagePort;
  readonly port2: MessagePort;

  constructor() {
    touch();
    const [first, second] = call('channel');
    [this.port1, this.port2] = [openPort(first), openPort(second)];
  }
}

export function receiveMessageOnPort(port: unknown): { message: unknown } | undefined {
  if (!(port instanceof MessagePort)) throw invalidArgument('port', 'a MessagePort', port);
  touch();
  const parcel = call('receive', port._port);
  return parcel && { message: received(parcel) };
}
