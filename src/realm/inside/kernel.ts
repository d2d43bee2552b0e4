/**
 * The entry point of the code that runs in every realm before the service does. The host calls one method of
 * the kernel and then drains the microtasks.
 *
 * The order of microtasks is part of the log format: one more `await` or `then` anywhere in this folder
 * changes how stored logs replay.
 */
import { type AppRequest, FETCH_METHOD } from '../../base/apps.js';
import { type Reply, threw } from '../../base/reply.js';
import { decodeValue } from '../../base/value.js';
import { serve } from './app.js';
import { adoptCrewRoots, crewKernel, crewRoots, workersAtRest } from './crew.js';
import { installGlobals } from './globals/index.js';
import { connectHost, type Host, host } from './host.js';
import { declareMembers, getService, hasMethod, listMethods, type Service, setService } from './methods.js';
import { anyMethod, GroupStub, settleCall, Stub } from './service/calls.js';
import { DurableTimer, ScheduleStub } from './service/durable-timers.js';
import * as serviceApi from './service/index.js';
import { ParkedReply } from './service/parked.js';
import { wake } from './service/waits.js';
import { expose, prepareState, sealBootstrap } from './state/index.js';
import type { Keeper } from './state/keeper.js';
import { fireTimer, Timeout, timerState } from './timers.js';
import { describeThrown, endIfFatal, reportUncaught } from './uncaught.js';

/** What a bundle evaluates to. It runs the service's modules, and passes their default export to `exported`. */
export type BundleMain = (runtime: object) => Promise<void>;

/** The result of a step that may run service code, which is read after the drain. Neither is set until it ends. */
export interface Pending<Value> {
  value?: Value;
  error?: string;
}

export type Kernel = ReturnType<typeof createKernel>;

type Roots = Record<string, unknown>;
type Callable = (...args: unknown[]) => unknown;

const { apply } = Reflect;
const ERRORS = { Error, RangeError };
const NATIVE_THEN: unknown = Reflect.get(Promise.prototype, 'then');

let exported: unknown;
let options: unknown;
let threadKey: Callable | undefined;
let app: Callable | undefined;

function hook(name: string): Callable | undefined {
  const service = getService();
  const method = service[name];
  return typeof method === 'function' ? (method as Callable).bind(service) : undefined;
}

function checkHooks(): void {
  for (const name of ['State', 'Update']) {
    if ((hook(`get${name}`) === undefined) !== (hook(`set${name}`) === undefined))
      throw new TypeError(`A service needs both get${name}() and set${name}(), or neither.`);
  }
  if (hook('getUpdate') !== undefined && hook('getState') === undefined) {
    throw new TypeError(
      'A service with getUpdate() and setUpdate() needs getState() and setState() too: they give the state that updates start from.',
    );
  }
}

async function bootstrap(main: BundleMain, runtime: object): Promise<void> {
  await main(runtime);

  const isClass = typeof exported === 'function' && exported.prototype !== undefined;
  if (!isClass && (typeof exported !== 'object' || exported === null)) {
    throw new TypeError('The default export must be a class or an object: write `export default class …`.');
  }
  options = (exported as Service).lockstep;
  const threads = (options as Service | null | undefined)?.threads;
  if (typeof threads === 'function') threadKey = threads as Callable;
  setService(isClass ? new (exported as new () => Service)() : (exported as Service), isClass);
  checkHooks();
  await hook('onStart')?.();
  const atRest = workersAtRest();
  if (atRest) await atRest;
}

/** Returns the promise that it made last, if that is one whose reaction completes the operation and does no more. */
function invoke(thread: number, method: string, args: string): object | undefined {
  // Not `fail`: the bundler would rename it, and then define its name anew at each call.
  const onError = (error: unknown): void => host.finish(thread, threw(error));
  const complete = (result: unknown): void => ParkedReply.complete(thread, result);
  try {
    const service = getService();
    const target = method === FETCH_METHOD ? app : service[method];
    if (typeof target !== 'function') throw new TypeError(`The service has no method ${method}().`);
    const result: unknown = Reflect.apply(target, service, decodeValue(args) as unknown[]);
    if (typeof (result as Service | null | undefined)?.then === 'function') {
      const promise = Promise.resolve(result);
      const { then } = promise as { then: Callable };
      const last = apply(then, promise, [complete, onError]) as object;
      if (then === NATIVE_THEN) return last;
    } else complete(result);
  } catch (error) {
    onError(error);
  }
  return undefined;
}

/** `=` and the key, the empty string for none, or a failure. */
function keyOf(method: string, args: string): Reply | '' {
  try {
    const key = threadKey?.(method, decodeValue(args));
    if (key === undefined || key === null) return '';
    if (typeof key === 'string' || typeof key === 'number' || typeof key === 'bigint')
      return `=${String(key)}`;
    throw new TypeError(`lockstep.threads must return a string, a number or undefined, not ${typeof key}.`);
  } catch (error) {
    return threw(error);
  }
}

/** A service can break this code, by freezing its objects or patching built-ins. That must not end the replica. */
function guarded<Args extends unknown[], Result>(
  deliver: (...args: Args) => Result,
): (...args: Args) => Result | undefined {
  return (...args) => {
    try {
      return deliver(...args);
    } catch (error) {
      reportUncaught("Lockstep's own code in the realm", error);
      return undefined;
    }
  };
}

function attempt<Value>(step: () => Promise<Value>): Pending<Value> {
  const pending: Pending<Value> = {};
  step().then(
    (value) => (pending.value = value),
    (error: unknown) => (pending.error = describeThrown(error)),
  );
  return pending;
}

/** Where a checkpoint starts from. The names are part of its format. */
async function roots(): Promise<Roots> {
  const getState = hook('getState');
  const state = getState === undefined ? { this: getService() } : { 'getState()': await getState() };
  return { ...state, timers: timerState.pending, ...crewRoots() };
}

async function updateRoots(): Promise<Roots> {
  return { 'getUpdate()': await hook('getUpdate')?.(), timers: timerState.pending, ...crewRoots() };
}

async function isAlive(): Promise<boolean> {
  return (await hook('isAlive')?.()) !== false;
}

async function adopt(restored: Roots): Promise<true> {
  timerState.pending = restored.timers as Map<number, Timeout>;
  adoptCrewRoots(restored);
  if ('getState()' in restored) await hook('setState')?.(restored['getState()']);
  if ('getUpdate()' in restored) await hook('setUpdate')?.(restored['getUpdate()']);
  return true;
}

/** `leftovers` has pairs of an object and a field that it has only for the sake of `onUpgrade`. */
async function upgrade({ previous, variables, leftovers = [] }: Roots): Promise<true> {
  await hook('onUpgrade')?.(previous, variables);
  const pairs = leftovers as unknown[];
  for (let index = 0; index < pairs.length; index += 2)
    Reflect.deleteProperty(pairs[index] as object, pairs[index + 1] as string);
  return true;
}

/** Ends the bootstrap. Returns the service's methods and options as JSON. */
function seal(): string {
  sealBootstrap(
    { this: getService(), timers: timerState.pending, ...crewRoots() },
    hook('getState') === undefined,
  );
  const describe = (_: string, value: unknown): unknown => {
    if (typeof value === 'function') return { function: value.name };
    return value === Infinity ? Number.MAX_SAFE_INTEGER : typeof value === 'bigint' ? `${value}n` : value;
  };
  const hooks = {
    hasStateHooks: hook('getState') !== undefined,
    hasUpdateHooks: hook('getUpdate') !== undefined,
    hasHealthHook: hook('isAlive') !== undefined,
  };
  return JSON.stringify({ ...listMethods(), options, ...hooks }, describe);
}

// eslint-disable-next-line @typescript-eslint/explicit-function-return-type -- `Kernel` is this type
export function createKernel(replica: Host, natives: object, keeper: Keeper) {
  connectHost(replica);
  const system = installGlobals(natives);
  app = (...request) => serve(system.native, request as unknown as AppRequest);
  const receive = (value: unknown): void => void (exported = value);
  const runtime = { service: serviceApi, system, expose, declareMembers, exported: receive };
  // Checkpoints refer to these objects by these names.
  prepareState(keeper, {
    ...serviceApi,
    anyMethod,
    Stub,
    GroupStub,
    ScheduleStub,
    DurableTimer,
    ParkedReply,
    Timeout,
    runtime,
  });
  return {
    boot(thread: number, main: BundleMain): void {
      bootstrap(main, runtime).then(
        () => host.finish(thread, '=null'),
        (error: unknown) => {
          endIfFatal(error);
          host.finish(thread, threw(error));
        },
      );
    },
    crew: crewKernel,
    error: (message: string, type: keyof typeof ERRORS): Error => new ERRORS[type](message),
    seal,
    methods: (): string =>
      JSON.stringify(hasMethod('') === undefined ? { open: [], hidden: [] } : listMethods()),
    keyOf,
    invoke: guarded(invoke),
    fireTimer: guarded(fireTimer),
    clearTimer: guarded((id: number) => void timerState.pending.get(id)?.close()),
    settleCall: guarded(settleCall),
    wake: guarded(wake),
    roots: (): Pending<Roots> => attempt(roots),
    updateRoots: (): Pending<Roots> => attempt(updateRoots),
    timers: (): ReadonlyMap<number, object> => timerState.pending,
    isAlive: (): Pending<boolean> => attempt(isAlive),
    upgradeHooks: () => ({
      hasState: hook('getState') !== undefined,
      hasUpgrade: hook('onUpgrade') !== undefined,
    }),
    upgrade: (inherited: Roots): Pending<true> => attempt(() => upgrade(inherited)),
    adopt: (restored: Roots): Pending<true> => attempt(() => adopt(restored)),
  };
}
