/**
 * What a service gets for `piscina`. A task is an effect, which a real pool runs outside the realm, so this object
 * holds only settings and counts. Each count changes when a result is delivered, and so alike at every replica.
 */
import type { PoolSettings } from '../../base/effects.js';
import type { Signal } from './contract.js';
import { checkInteger, invalidArgument } from './errors.js';
import { isObject } from './kind.js';
import EventEmitter from './node/events.js';
import { virtualPathOf } from './script-path.js';
import { encodeForEffect, native, startEffect } from './system.js';
import { AbortController } from './web/abort.js';

type Options = Readonly<Record<string, unknown>>;

/** The number of the host's cores would differ between replicas. */
const DEFAULT_THREADS = 4;
const MAX_THREADS = 64;
const MAX_TASKS_EACH_THREAD = 256;
const NO_STATISTICS = 'It depends on the timing of one host. Use completed or queueSize.';

class AbortError extends Error {
  constructor(cause: unknown) {
    super('The task has been aborted', { cause });
  }

  override get name(): string {
    return 'AbortError';
  }
}

function refusal(what: string, advice: string): Error {
  return new Error(`Piscina's ${what} is not available in a Lockstep service. ${advice}`);
}

function textOr(name: string, value: unknown, otherwise: string | null): string | null {
  if (value === undefined || value === null) return otherwise;
  if (typeof value !== 'string') throw invalidArgument(name, 'a string', value);
  return value;
}

/** A copy would look right, and then not be shared. */
function refuseSharedMemory(root: unknown): void {
  const seen = new Set([root]);
  for (const value of seen) {
    if (!isObject(value)) continue;
    const memory = ArrayBuffer.isView(value) ? value.buffer : value;
    if (Object.prototype.toString.call(memory) === '[object SharedArrayBuffer]')
      throw refusal(
        'sharing of memory',
        'Tasks run outside the replicas: send a copy, or use node:worker_threads.',
      );
    if (memory !== value) continue;
    const parts = value instanceof Map || value instanceof Set ? [...value] : Object.values(value);
    for (const part of parts) if (isObject(part)) seen.add(part);
  }
}

function buffersOf(transferList: unknown = []): ArrayBuffer[] {
  if (!Array.isArray(transferList)) throw invalidArgument('transferList', 'an array', transferList);
  if (transferList.every((each) => each instanceof ArrayBuffer)) return transferList;
  throw refusal('transfer of anything but an ArrayBuffer', 'Send data, and return data.');
}

/** Undefined for none. What is left is JSON. */
function recordOf<Value>(
  name: string,
  value: unknown,
  convert: (each: unknown) => Value,
): Record<string, Value> | undefined {
  if (value === undefined) return undefined;
  if (!isObject(value)) throw invalidArgument(name, 'an object', value);
  const given = Object.entries(value).filter(([, each]) => each !== undefined);
  return Object.fromEntries(given.map(([key, each]) => [key, convert(each)]));
}

function settingsOf(options: Options): PoolSettings {
  const { minThreads = 0, concurrentTasksPerWorker = 1, workerData, env, argv } = options;
  for (const name of ['taskQueue', 'loadBalancer'])
    if (options[name] !== undefined) throw refusal(name, 'Tasks start in the order in which they were run.');
  if (Array.isArray(options.execArgv) && options.execArgv.length > 0)
    throw refusal('execArgv', 'TypeScript needs no loader here. Set other flags in NODE_OPTIONS.');
  if (typeof minThreads !== 'number' || !(minThreads >= 0))
    throw new TypeError('options.minThreads must be a non-negative integer');
  const { maxThreads = Math.max(minThreads, DEFAULT_THREADS) } = options;
  if (typeof maxThreads !== 'number' || !(maxThreads >= 1))
    throw new TypeError('options.maxThreads must be a positive integer');
  if (minThreads > maxThreads)
    throw new RangeError('options.minThreads and options.maxThreads must not conflict');
  if (argv !== undefined && !Array.isArray(argv)) throw invalidArgument('options.argv', 'an array', argv);
  refuseSharedMemory(workerData);
  return {
    maxThreads: Math.min(Math.ceil(maxThreads), MAX_THREADS),
    concurrentTasksPerWorker: checkInteger(
      'options.concurrentTasksPerWorker',
      concurrentTasksPerWorker,
      1,
      MAX_TASKS_EACH_THREAD,
    ),
    workerData: encodeForEffect(workerData, 'workerData'),
    env: typeof env === 'symbol' ? undefined : recordOf('options.env', env, String),
    argv: argv?.map(String),
    resourceLimits: recordOf('options.resourceLimits', options.resourceLimits, Number),
  };
}

/** Piscina also takes an emitter of 'abort' for a signal. Returns what stops the listening. */
function onAbort(signal: object, listener: () => void): () => void {
  if ('addEventListener' in signal) {
    (signal as Signal).addEventListener('abort', listener);
    return () => (signal as Signal).removeEventListener('abort', listener);
  }
  const emitter = signal as InstanceType<typeof EventEmitter>;
  emitter.on('abort', listener);
  return () => void emitter.off('abort', listener);
}

export class Piscina extends EventEmitter {
  static readonly Piscina = Piscina;
  static readonly default = Piscina;
  static readonly isWorkerThread = false;
  static readonly workerData = undefined;

  readonly #settings: PoolSettings;
  readonly #filename: string | null;
  readonly #name: string;
  readonly #minThreads: number;
  readonly #maxQueue: number;
  /** The tasks that have not ended, oldest first. */
  readonly #tasks = new Map<AbortController, Promise<unknown>>();
  #completed = 0;
  #closings = 0;
  #needsDrain = false;

  constructor(options: Options = {}) {
    super();
    const { maxQueue = Infinity, minThreads = 1 } = options;
    this.#settings = settingsOf(options);
    this.#filename = textOr('options.filename', options.filename, null);
    this.#name = textOr('options.name', options.name, null) ?? 'default';
    this.#minThreads = Math.min(Number(minThreads), this.maxThreads);
    if (maxQueue !== 'auto' && (typeof maxQueue !== 'number' || !(maxQueue >= 0)))
      throw new TypeError('options.maxQueue must be a non-negative integer');
    this.#maxQueue = maxQueue === 'auto' ? this.maxThreads ** 2 : maxQueue;
    this.on('newListener', refuseMessages);
  }

  /** The value is copied, as every value is. */
  static move<Value>(value: Value): Value {
    return value;
  }

  get options(): Options {
    const { maxThreads, concurrentTasksPerWorker } = this.#settings;
    return {
      ...{ filename: this.#filename, name: this.#name, maxQueue: this.#maxQueue },
      ...{ minThreads: this.#minThreads, maxThreads, concurrentTasksPerWorker },
    };
  }

  get maxThreads(): number {
    return this.#settings.maxThreads;
  }

  get minThreads(): number {
    return this.#minThreads;
  }

  get completed(): number {
    return this.#completed;
  }

  get queueSize(): number {
    return Math.max(0, this.#tasks.size - this.#capacity);
  }

  get needsDrain(): boolean {
    return this.#needsDrain;
  }

  get threads(): never {
    throw refusal('threads', 'They run outside the replicas. Use maxThreads.');
  }

  get idleThreads(): never {
    throw refusal('idleThreads', NO_STATISTICS);
  }

  get histogram(): never {
    throw refusal('histogram', NO_STATISTICS);
  }

  get utilization(): never {
    throw refusal('utilization', NO_STATISTICS);
  }

  get duration(): never {
    throw refusal('duration', NO_STATISTICS);
  }

  get #capacity(): number {
    return this.#settings.maxThreads * this.#settings.concurrentTasksPerWorker;
  }

  async run(task: unknown, options: unknown = {}): Promise<unknown> {
    if (!isObject(options)) throw new TypeError('options must be an object');
    const { filename, name, signal = null, transferList } = options as Options;
    const [file, buffers] = [textOr('filename', filename, this.#filename), buffersOf(transferList)];
    if (file === null) throw new Error('filename must be provided to run() or in options object');
    if (typeof signal !== 'object') throw new TypeError('signal argument must be an object');
    const given = signal as Partial<Signal> | null;
    if (this.#closings > 0) throw new AbortError('queue is being terminated');
    if (given?.aborted) throw new AbortError(given.reason);
    if (this.#tasks.size >= this.#capacity + this.#maxQueue)
      throw new Error(
        this.#maxQueue === 0 ? 'No task queue available and all Workers are busy' : 'Task queue is at limit',
      );
    refuseSharedMemory(task);

    const stop = new AbortController();
    const script = { module: virtualPathOf(file), name: textOr('name', name, null) ?? this.#name };
    const result = startEffect({ kind: 'task', ...script, pool: this.#settings }, {}, [task], [stop.signal]);
    const unlisten = given && onAbort(given, () => stop.abort(new AbortError(given.reason)));
    for (const buffer of buffers) native('detach', buffer);
    this.#tasks.set(stop, result);
    this.#checkLoad();
    try {
      return await result;
    } finally {
      unlisten?.();
      this.#tasks.delete(stop);
      this.#completed++;
      this.#checkLoad();
    }
  }

  /** Waits for the tasks. With `force`, those that are still queued are aborted. */
  async close({ force = false }: Options = {}): Promise<void> {
    this.#closings++;
    for (const stop of force ? [...this.#tasks.keys()].slice(this.#capacity) : [])
      stop.abort(new AbortError('pool is closed'));
    await Promise.allSettled(this.#tasks.values());
    this.#closings--;
    this.emit('close');
  }

  async destroy(): Promise<void> {
    for (const stop of this.#tasks.keys()) stop.abort(new Error('Terminating worker thread'));
    await Promise.allSettled(this.#tasks.values());
  }

  [Symbol.dispose](): void {
    void this.close();
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  #checkLoad(): void {
    const isFull = this.#tasks.size >= this.#capacity;
    if (isFull === this.#needsDrain) return;
    this.#needsDrain = isFull;
    queueMicrotask(() => this.emit(isFull ? 'needsDrain' : 'drain'));
  }
}

function refuseMessages(event: unknown): void {
  if (event === 'message')
    throw refusal("'message' event", "Only a task's result enters the log: return the data.");
}

export const { isWorkerThread, workerData } = Piscina;
export const move = <Value>(value: Value): Value => Piscina.move(value);
export default Piscina;
