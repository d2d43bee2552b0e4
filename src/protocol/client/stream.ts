import type { Clock } from '../../base/environment.js';
import type { Transport } from '../backend.js';

export interface StreamOptions {
  readonly signal?: AbortSignal;
}

export interface StreamEvent<Data> {
  readonly data: Data;
}

export type EventStream<Data> = AsyncIterable<StreamEvent<Data>>;

/** One client's subscriptions. */
export class Streams {
  constructor(
    readonly transport: Transport,
    readonly clock: Pick<Clock, 'after'>,
  ) {}

  open<Data>(group: string, topic: string, options: StreamOptions): EventStream<Data> {
    options.signal?.throwIfAborted();
    throw new Error(`${group} has no topic ${topic}.`);
  }

  /** Ends every subscription. */
  close(): void {
    return;
  }
}
