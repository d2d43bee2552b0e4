import { coded, invalidArgument } from '../errors.js';
import { isObject } from '../kind.js';
import { virtualPathOf } from '../script-path.js';
import type { Event } from './contract.js';
import { Endpoint, received, send } from './ports.js';
import { call, tables, touch } from './pump.js';

const SEED_BYTES = 32;
const REFUSED = {
  eval: 'Put the code in a file.',
  stdin: 'Post messages instead.',
  stdout: 'Its output goes to the console.',
  stderr: 'Its output goes to the console.',
};

/** The others, such as `resourceLimits` and `execArgv`, have no effect. */
export interface WorkerOptions extends Partial<Record<keyof typeof REFUSED, unknown>> {
  readonly workerData?: unknown;
  readonly transferList?: Iterable<unknown>;
  readonly argv?: readonly unknown[];
  readonly env?: unknown;
}

/** What a worker is started with. */
export interface Endowment {
  readonly workerData: unknown;
  readonly argv: readonly string[];
  readonly env: object;
  readonly environmentData: Map<unknown, unknown>;
}

/** What nothing caught in a worker. A clone alone would lose an error's name and fields. */
export interface Uncaught {
  readonly thrown: unknown;
  readonly fields?: object;
}

export const environmentData = new Map<unknown, unknown>();

export class Worker extends Endpoint {
  constructor(file: unknown, options: WorkerOptions = {}) {
    super();
    for (const [name, advice] of Object.entries(REFUSED)) {
      if (Reflect.get(options, name))
        throw new Error(`The option ${name} of a Worker is not available in a Lockstep service. ${advice}`);
    }
    const name: unknown = isObject(file) ? Reflect.get(file, 'href') : file;
    if (typeof name !== 'string') throw invalidArgument('filename', 'a string or a URL', file);
    if (/^(?!file:)[a-z]+:/.test(name))
      throw coded(TypeError, 'ERR_INVALID_URL_SCHEME', 'The URL of a Worker must be of scheme file.');
    const endowment: Endowment = {
      workerData: options.workerData,
      argv: ['node', name, ...(options.argv ?? []).map(String)],
      env: { ...(isObject(options.env) ? options.env : process.env) },
      environmentData,
    };
    const seed = crypto.getRandomValues(new Uint8Array(SEED_BYTES));
    const [thread, port] = send(endowment, options.transferList, (parcel) =>
      call('spawn', virtualPathOf(name), seed, ...parcel),
    );
    this._attach(port, thread);
  }

  /** -1 once it has exited. */
  get threadId(): number {
    return tables().endpoints.get(this)?.[1] ?? -1;
  }

  terminate(): Promise<number | undefined> {
    if (this._port === 0) return Promise.resolve(undefined);
    touch();
    call('terminate', this._port);
    return new Promise((resolve) => this.once('exit', resolve as () => void));
  }

  _isListening(): boolean {
    return this.listenerCount('message') > 0;
  }

  _isHolding(): boolean {
    return this._hasRef;
  }

  _take([kind, , ...parcel]: Event): void {
    if (kind === 'message') this.emit(kind, received(parcel));
    else if (kind === 'online') this.emit(kind);
    else if (kind === 'error') {
      const { thrown, fields } = received(parcel) as Uncaught;
      this.emit(kind, fields ? Object.assign(thrown as object, fields) : thrown);
    } else {
      this._detach();
      try {
        this.emit('exit', Number(parcel[0]));
      } finally {
        this.removeAllListeners();
      }
    }
  }
}
