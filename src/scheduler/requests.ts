import { NumberMap } from '../base/number-map.js';
import type { Request } from './decisions.js';
import type { QueuedRequest, Thread } from './model.js';

export const MAX_QUEUED_CALLS = 65_536;
export const MAX_QUEUED_LENGTH = 64 * 1024 * 1024;

/** Keeps count of the queued requests, and finds those that another group waits for, queued or running. */
export class Requests {
  /** By position, oldest first. */
  readonly queued = new NumberMap<QueuedRequest>();
  /** How many of them another group waits for. */
  awaited = 0;
  readonly #byCall = new Map<string, QueuedRequest | Thread>();
  #length = 0;

  get isFull(): boolean {
    return this.queued.size >= MAX_QUEUED_CALLS || this.#length >= MAX_QUEUED_LENGTH;
  }

  find(group: string, call: number): QueuedRequest | Thread | undefined {
    return this.#byCall.get(`${group}#${call}`);
  }

  add(queued: QueuedRequest): void {
    this.queued.set(queued.request.position, queued);
    this.#count(queued, 1);
    this.#index(queued.request, queued);
  }

  /** Takes a request out of the queue: to run as `thread`, or for good. */
  take(request: Request, thread: Thread | undefined): void {
    const queued = this.queued.take(request.position);
    if (queued) this.#count(queued, -1);
    this.#index(request, thread);
  }

  end(request: Request): void {
    this.#index(request, undefined);
  }

  #count({ request, lane }: QueuedRequest, change: number): void {
    this.#length += change * request.args.length;
    if (request.caller === undefined) return;
    this.awaited += change;
    lane.awaited += change;
  }

  #index({ caller }: Request, value: QueuedRequest | Thread | undefined): void {
    if (caller === undefined) return;
    if (value === undefined) this.#byCall.delete(`${caller.group}#${caller.call}`);
    else this.#byCall.set(`${caller.group}#${caller.call}`, value);
  }
}
