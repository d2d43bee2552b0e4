/**
 * What the stand-in for `node:worker_threads` may ask of the crew, which is a replica's threads taken together. Stored
 * bundles keep calling this, so nothing here may be removed or change its result.
 */

/** What travels beside a message's text: bytes, shared memory, or the id of a port that moves. */
export type Attachment = Uint8Array | SharedArrayBuffer | number;
export type Parcel = readonly [text: string, ...attachments: Attachment[]];

/** `id` is a port's, or for `wake` the wait's. The text of an `exit` is its code, and that of a `wake` its result. */
export type Event = readonly [kind: EventKind, id: number, ...parcel: Parcel];
export type EventKind = 'message' | 'close' | 'online' | 'error' | 'exit' | 'wake';

export type WaitResult = 'ok' | 'timed-out';

export interface CrewCalls {
  /** A worker's id, its end of the channel to its parent, and what it was started with. The service gets nothing. */
  identity(): readonly [thread: number, port: number, ...parcel: Parcel] | undefined;
  allocate(length: number): SharedArrayBuffer;
  channel(): readonly [number, number];
  post(port: number, ...parcel: Parcel): undefined;
  receive(port: number): Parcel | undefined;
  close(port: number): undefined;
  spawn(script: string, seed: Uint8Array, ...parcel: Parcel): readonly [thread: number, port: number];
  /** Ends the thread at the other end of this port. */
  terminate(port: number): undefined;
  /** Ends the calling worker, with the error in the parcel if there is one. It never returns. */
  exit(code: number, ...error: Parcel | []): undefined;
  /** Other threads run meanwhile. */
  wait(memory: SharedArrayBuffer, offset: number, timeoutMs: number): WaitResult;
  /** Gives the id of the `wake` to come. */
  waitAsync(memory: SharedArrayBuffer, offset: number, timeoutMs: number): number;
  notify(memory: SharedArrayBuffer, offset: number, count: number): number;

  // Only the service makes these. `listening` are its ports that have a listener for messages.
  /** Gives the service's next event, or else one worker a turn. */
  next(...listening: number[]): Event | undefined;
  /** When to call `next`; whether work is under way until then; and whether that only waits for its turn. */
  plan(...listening: number[]): readonly [delayMs: number, isBusy: boolean, canRun: boolean];
  /** Notes the timer that will call `next`, and gives the one before. */
  timer(id: number): number;
}

export type CrewCall = <Name extends keyof CrewCalls>(
  name: Name,
  ...args: Parameters<CrewCalls[Name]>
) => ReturnType<CrewCalls[Name]>;

/** What the crew may ask of the stand-in. */
export interface CrewListener {
  deliver(event: Event): void;
  /** The event counts as delivered, and no code hears of it. */
  pass(event: Event): void;
  /** Whether anything but a timer keeps a worker alive, its `process.exitCode`, and the ports that it listens on. */
  status(): readonly [isHeld: boolean, exitCode: number | undefined, ...listening: number[]];
  /** Ends a worker with an error that nothing has caught. */
  fail(error: unknown): void;
  /** The crew has changed by itself, and will not end these waits. */
  resume(...forgotten: number[]): void;
  /** Resolves once the workers that the bootstrap started have come to rest. */
  settle(): Promise<void>;
}

/**
 * Which of a realm's objects stands for each port, and for each such object its port and the thread at the other end.
 * These are roots of a checkpoint, not variables of the stand-in: a service with `getState` has them restored too, and
 * an upgrade keeps those of the new bootstrap.
 */
export interface Tables {
  ports: Map<number, object>;
  endpoints: Map<object, readonly [port: number, thread: number]>;
}

/** `__lockstep.system.crew`. */
export interface CrewSystem {
  readonly call: CrewCall;
  readonly tables: () => Tables;
  /** `pump` is the callback of the timers that call `next`. */
  readonly listen: (listener: CrewListener, pump: () => void) => void;
}
