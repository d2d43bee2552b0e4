import { textOf } from '../bytes.js';
import { coded, invalidArgument } from '../errors.js';
import { isObject } from '../kind.js';
import { provideInterfaces, reportUncaught } from '../system.js';

export type Callback = ((event: Event) => unknown) | { handleEvent?(event: Event): unknown };

interface EventOptions {
  bubbles?: unknown;
  cancelable?: unknown;
  composed?: unknown;
  detail?: unknown;
}

interface ListenerOptions {
  capture?: unknown;
  once?: unknown;
  signal?: EventTarget & { aborted: boolean };
}

interface Listener {
  readonly callback: Callback;
  readonly capture: boolean;
  readonly once: boolean;
  removed: boolean;
}

/** The part of an event that dispatching changes. */
interface Flight {
  target: EventTarget | null;
  active: boolean;
  stopped: boolean;
  halted: boolean;
  prevented: boolean;
}

let flightOf: (event: Event) => Flight;

export class Event {
  static readonly NONE = 0;
  static readonly CAPTURING_PHASE = 1;
  static readonly AT_TARGET = 2;
  static readonly BUBBLING_PHASE = 3;

  static {
    flightOf = (event) => event.#flight;
  }

  readonly #type: string;
  readonly #options: { bubbles: boolean; cancelable: boolean; composed: boolean };
  readonly #timeStamp = performance.now();
  readonly #flight: Flight = { target: null, active: false, stopped: false, halted: false, prevented: false };

  constructor(type: unknown, options: EventOptions | null = {}) {
    if (arguments.length === 0)
      throw coded(TypeError, 'ERR_MISSING_ARGS', 'The "type" argument must be specified');
    this.#type = textOf(type);
    const { bubbles, cancelable, composed } = options ?? {};
    this.#options = {
      bubbles: Boolean(bubbles),
      cancelable: Boolean(cancelable),
      composed: Boolean(composed),
    };
  }

  get type(): string {
    return this.#type;
  }
  get bubbles(): boolean {
    return this.#options.bubbles;
  }
  get cancelable(): boolean {
    return this.#options.cancelable;
  }
  get composed(): boolean {
    return this.#options.composed;
  }
  get timeStamp(): number {
    return this.#timeStamp;
  }
  get target(): EventTarget | null {
    return this.#flight.target;
  }
  get srcElement(): EventTarget | null {
    return this.#flight.target;
  }
  get currentTarget(): EventTarget | null {
    return this.#flight.active ? this.#flight.target : null;
  }
  get eventPhase(): number {
    return this.#flight.active ? Event.AT_TARGET : Event.NONE;
  }
  get defaultPrevented(): boolean {
    return this.#flight.prevented;
  }
  get returnValue(): boolean {
    return !this.#flight.prevented;
  }
  get cancelBubble(): boolean {
    return this.#flight.stopped;
  }
  get isTrusted(): boolean {
    return !(#flight in this);
  }

  composedPath(): EventTarget[] {
    return this.currentTarget === null ? [] : [this.currentTarget];
  }
  preventDefault(): void {
    this.#flight.prevented = this.#options.cancelable;
  }
  stopPropagation(): void {
    this.#flight.stopped = true;
  }
  stopImmediatePropagation(): void {
    this.#flight.stopped = this.#flight.halted = true;
  }
}

export class CustomEvent extends Event {
  readonly #detail: unknown;

  constructor(type: unknown, options: EventOptions | null = {}) {
    super(type, options);
    this.#detail = options?.detail ?? null;
  }

  get detail(): unknown {
    return this.#detail;
  }
}

function optionsOf(options: unknown): ListenerOptions {
  return isObject(options) ? options : { capture: options };
}

export class EventTarget {
  /** A list is replaced, never changed, so that a dispatch goes on with the one that it began with. */
  readonly #listeners = new Map<string, readonly Listener[]>();

  addEventListener(type: unknown, callback: Callback | null | undefined, options: unknown = {}): void {
    const { capture, once, signal } = optionsOf(options);
    if (callback === null || callback === undefined || signal?.aborted === true) return;
    if (Object(callback) !== callback) throw invalidArgument('listener', 'a function or an object', callback);
    const name = textOf(type);
    if (this.#find(name, callback, capture) !== undefined) return;
    const listener = { callback, capture: Boolean(capture), once: Boolean(once), removed: false };
    this.#listeners.set(name, [...(this.#listeners.get(name) ?? []), listener]);
    signal?.addEventListener('abort', () => this.#remove(name, listener), { once: true });
  }

  removeEventListener(type: unknown, callback: Callback | null | undefined, options: unknown = {}): void {
    const name = textOf(type);
    const listener = this.#find(name, callback, optionsOf(options).capture);
    if (listener !== undefined) this.#remove(name, listener);
  }

  dispatchEvent(event: Event): boolean {
    if (!(event instanceof Event)) throw invalidArgument('event', 'an Event', event);
    const flight = flightOf(event);
    if (flight.active)
      throw coded(Error, 'ERR_EVENT_RECURSION', `The event "${event.type}" is already being dispatched`);
    Object.assign(flight, { target: this, active: true });
    for (const listener of this.#listeners.get(event.type) ?? []) {
      if (flight.halted) break;
      if (listener.removed) continue;
      if (listener.once) this.#remove(event.type, listener);
      try {
        const { callback } = listener;
        if (typeof callback === 'function') callback.call(this, event);
        else callback.handleEvent?.(event);
      } catch (error) {
        reportUncaught(`a listener for "${event.type}"`, error);
      }
    }
    Object.assign(flight, { active: false, stopped: false, halted: false });
    return !flight.prevented;
  }

  #find(type: string, callback: unknown, capture: unknown): Listener | undefined {
    return this.#listeners
      .get(type)
      ?.find((each) => each.callback === callback && each.capture === Boolean(capture));
  }

  #remove(type: string, listener: Listener): void {
    listener.removed = true;
    const rest = (this.#listeners.get(type) ?? []).filter((each) => each !== listener);
    if (rest.length === 0) this.#listeners.delete(type);
    else this.#listeners.set(type, rest);
  }
}

provideInterfaces({ Event, CustomEvent, EventTarget });
