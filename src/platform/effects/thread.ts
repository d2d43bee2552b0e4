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
type Loaders = Readonly<Record<string, (() => Promise<Exports>) | undefined>>;

const TRANSFERABLE = Symbol.for('Piscina.transferable');
const VALUE = Symbol.for('Piscina.valueOf');

const current = new AsyncLocalStorage<CurrentEffect>();
const secrets = new Secrets();
/** A thread serves one unit. */
let loaded: { readonly instance: number | undefined; readonly loaders: Promise<Loaders> } | undefined;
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
  try {
    return (
      (await import(`data:text/javascript;base64,${source.toString('base64')}`)) as { default: Loaders }
    ).default;
  } catch (error) {
    // Node names the importer by its URL, which is all of its code.
    const shorten = (text = ''): string => text.replaceAll(/data:text\/javascript;base64,[\w+/=]+/g, folder);
    if (error instanceof Error)
      Object.assign(error, { message: shorten(error.message), stack: shorten(error.stack) });
    throw error;
  }
}

async function moduleOf(script: Script, module: string): Promise<Exports | undefined> {
  if (loaded === undefined || loaded.instance !== script.instance)
    loaded = { instance: script.instance, loaders: load(script) };
  const own = loaded;
  try {
    return await (await own.loaders)[module]?.();
  } catch (error) {
    // What a module needs as it loads, a database say, may be there for the next attempt.
    if (loaded === own) loaded = undefined;
    throw error;
  }
}

async function functionOf({ target, script }: Attempt): Promise<(...args: unknown[]) => unknown> {
  if (target.kind === 'fetch' || script === undefined) throw new TypeError('A fetch needs no thread.');
  const { module, name } = target;
  const exports = await moduleOf(script, module);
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
    return endingOfThrown(error, secrets);
  }
}
