/** Channels within one service. Nothing outside it can subscribe. */
import { invalidArgument } from '../errors.js';
import { reportUncaught } from '../system.js';

type Name = string | symbol;
type Subscriber = (message: unknown, name: Name) => void;
type Task = (...args: unknown[]) => unknown;
type Context = Record<string, unknown>;

const PHASES = ['start', 'end', 'asyncStart', 'asyncEnd', 'error'] as const;
type Phase = (typeof PHASES)[number];

const channels = new Map<Name, Channel>();

export class Channel {
  #subscribers: readonly Subscriber[] = [];

  constructor(readonly name: Name) {}

  get hasSubscribers(): boolean {
    return this.#subscribers.length > 0;
  }

  subscribe(subscriber: Subscriber): void {
    if (typeof subscriber !== 'function') throw invalidArgument('subscription', 'a function', subscriber);
    this.#subscribers = [...this.#subscribers, subscriber];
  }

  unsubscribe(subscriber: Subscriber): boolean {
    const at = this.#subscribers.indexOf(subscriber);
    if (at >= 0) this.#subscribers = this.#subscribers.toSpliced(at, 1);
    return at >= 0;
  }

  publish(message: unknown): void {
    for (const subscriber of this.#subscribers) {
      try {
        subscriber(message, this.name);
      } catch (error) {
        reportUncaught(`a subscriber to ${String(this.name)}`, error);
      }
    }
  }

  runStores(message: unknown, task: Task, receiver?: unknown, ...args: unknown[]): unknown {
    this.publish(message);
    return task.apply(receiver, args);
  }
}

export function channel(name: Name): Channel {
  const found = channels.get(name) ?? new Channel(name);
  channels.set(name, found);
  return found;
}

export function hasSubscribers(name: Name): boolean {
  return channels.get(name)?.hasSubscribers ?? false;
}

export function subscribe(name: Name, subscriber: Subscriber): void {
  channel(name).subscribe(subscriber);
}

export function unsubscribe(name: Name, subscriber: Subscriber): boolean {
  return channel(name).unsubscribe(subscriber);
}

class TracingChannel {
  declare readonly start: Channel;
  declare readonly end: Channel;
  declare readonly asyncStart: Channel;
  declare readonly asyncEnd: Channel;
  declare readonly error: Channel;

  constructor(source: string | Record<Phase, Channel>) {
    for (const phase of PHASES)
      Object.assign(this, {
        [phase]: typeof source === 'string' ? channel(`tracing:${source}:${phase}`) : source[phase],
      });
  }

  get hasSubscribers(): boolean {
    return PHASES.some((phase) => this[phase].hasSubscribers);
  }

  subscribe(subscribers: Partial<Record<Phase, Subscriber>>): void {
    for (const phase of PHASES) if (subscribers[phase]) this[phase].subscribe(subscribers[phase]);
  }

  unsubscribe(subscribers: Partial<Record<Phase, Subscriber>>): boolean {
    return PHASES.map((phase) => !subscribers[phase] || this[phase].unsubscribe(subscribers[phase])).every(
      Boolean,
    );
  }

  traceSync(task: Task, context: Context = {}, receiver?: unknown, ...args: unknown[]): unknown {
    return this.#trace(context, () => (context.result = task.apply(receiver, args)));
  }

  tracePromise(task: Task, context: Context = {}, receiver?: unknown, ...args: unknown[]): unknown {
    if (!this.hasSubscribers) return task.apply(receiver, args);
    const settled = (outcome: Context): void => {
      Object.assign(context, outcome);
      if ('error' in outcome) this.error.publish(context);
      this.asyncStart.publish(context);
      this.asyncEnd.publish(context);
    };
    const fulfil = (result: unknown): unknown => (settled({ result }), result);
    const fail = (error: unknown): never => {
      settled({ error });
      throw error;
    };
    return this.#trace(context, () => Promise.resolve(task.apply(receiver, args)).then(fulfil, fail));
  }

  #trace(context: Context, task: () => unknown): unknown {
    this.start.publish(context);
    try {
      return task();
    } catch (error) {
      this.error.publish(Object.assign(context, { error }));
      throw error;
    } finally {
      this.end.publish(context);
    }
  }
}

export function tracingChannel(source: string | Record<Phase, Channel>): TracingChannel {
  return new TracingChannel(source);
}
