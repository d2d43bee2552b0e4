/** What piscina runs on the threads of effects and tasks. */
import { AsyncLocalStorage } from 'node:async_hooks';
import { join } from 'node:path';
import { fileURLToPath, pathToFileURL } from 'node:url';
import { type MessagePort, receiveMessageOnPort } from 'node:worker_threads';
import { originalPositionFor, TraceMap } from '@jridgewell/trace-mapping';
import { CURRENT_EFFECT, type CurrentEffect } from '../../base/effects.js';
import type { Attempt, Ending, Script } from '../../base/performer.js';
import { decodeValue } from '../../base/value.js';
import { placedIn } from '../../realm/bundle/places.js';
import { endingOfResult, endingOfThrown } from './endings.js';
import { Secrets } from './secrets.js';

export interface Order {
  readonly attempt: Attempt;
  /** Any message on it aborts the attempt, and is answered. Absent if an abort ends the thread. */
  readonly port: MessagePort | undefined;
}

type Exports = Readonly<Record<string, unknown>>;
/** In a box, because the exports of CommonJS may be a promise. */
type Boxed = Promise<{ readonly all: Exports } | undefined>;
type Loaders = Readonly<Record<string, (() => Boxed) | undefined>>;

const TRANSFERABLE = Symbol.for('Piscina.transferable');
const VALUE = Symbol.for('Piscina.valueOf');

const current = new AsyncLocalStorage<CurrentEffect>();
const secrets = new Secrets();
/** A thread serves one unit. */
let loaded: Promise<Loaders> | undefined;
/** The modules that have loaded, each in the copy of the unit that it first did so in. */
const modules = new Map<string, Awaited<Boxed>>();
let instance: number | undefined;
let loads = 0;
let places: TraceMap | undefined;

secrets.watch();
Object.assign(globalThis, { [CURRENT_EFFECT]: () => current.getStore() });

// Node's own source maps don't apply to a module that has no file.
const format = Error.prepareStackTrace.bind(Error);
Error.prepareStackTrace = (error, sites) =>
  String(format(error, sites)).replaceAll(/lockstep:outside:(\d+):(\d+)/g, (whole, line, column) => {
    const place = places && originalPositionFor(places, { line: Number(line), column: Number(column) - 1 });
    return place?.source?.startsWith('file:')
      ? `${fileURLToPath(place.source)}:${place.line}:${place.column + 1}`
      : whole;
  });

async function load({ folder, code, map }: Script): Promise<Loaders> {
  places = new TraceMap(map, pathToFileURL(join(folder, 'map')).href);
  const source = Buffer.from(`${placedIn(folder, code)}//${++loads}\n//# sourceURL=lockstep:outside\n`);
  return ((await import(`data:text/javascript;base64,${source.toString('base64')}`)) as { default: Loaders })
    .default;
}

/** Node names an importer by its URL, which is all of its code. */
function shortened(error: unknown, folder: string): unknown {
  const UNIT_URL = /data:text\/javascript;base64,[\w+/=]+/g;
  for (const key of error instanceof Error ? ['message', 'stack', 'base'] : []) {
    const text: unknown = Reflect.get(error as Error, key);
    if (typeof text === 'string' && text.includes('data:'))
      Reflect.set(error as Error, key, text.replaceAll(UNIT_URL, folder));
  }
  return error;
}

async function moduleOf(script: Script, module: string): Boxed {
  if (instance !== script.instance) {
    [instance, loaded] = [script.instance, undefined];
    modules.clear();
  }
  if (modules.has(module)) return modules.get(module);
  const own = (loaded ??= load(script));
  try {
    const boxed = await (await own)[module]?.();
    if (instance === script.instance) modules.set(module, boxed);
    return boxed;
  } catch (error) {
    // What a module needs as it loads, a database say, may be there for the next attempt.
    if (loaded === own) loaded = undefined;
    throw error;
  }
}

async function functionOf({ target, script }: Attempt): Promise<(...args: unknown[]) => unknown> {
  if (target.kind === 'fetch' || script === undefined) throw new TypeError('A fetch needs no thread.');
  const { module, name } = target;
  const exports = (await moduleOf(script, module))?.all;
  // CommonJS has its exports in the default one. As in piscina, an export may be a promise of the function.
  const own = await exports?.[name];
  const run = typeof own === 'function' ? own : await (exports?.default as Exports | undefined)?.[name];
  if (typeof run !== 'function')
    throw Object.assign(new TypeError(`${module} exports no function named ${name}.`), { retryable: false });
  return run as (...args: unknown[]) => unknown;
}

/** Takes off what `Piscina.move` puts round a result. */
function unmoved(result: unknown): unknown {
  const isMoved = typeof result === 'object' && result !== null && TRANSFERABLE in result && VALUE in result;
  return isMoved ? result[VALUE] : result;
}

export default async function perform({ attempt, port }: Order): Promise<Ending> {
  const stop = new AbortController();
  const abort = (): void => {
    stop.abort();
    port?.postMessage(null);
  };
  port?.on('message', abort);
  const effect = { idempotencyKey: attempt.idempotencyKey, attempt: attempt.number, signal: stop.signal };
  try {
    const run = await functionOf(attempt);
    // It may have been aborted while the thread started, or the module loaded.
    if (port && receiveMessageOnPort(port)) abort();
    stop.signal.throwIfAborted();
    const result = await current.run(effect, run, ...(decodeValue(attempt.args) as unknown[]));
    return endingOfResult(unmoved(result), attempt.maxResultBytes, secrets);
  } catch (error) {
    return endingOfThrown(shortened(error, attempt.script?.folder ?? ''), secrets);
  }
}
