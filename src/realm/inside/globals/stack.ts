/**
 * Stack text that depends on the service's code alone.
 *
 * Only the bundle's own synchronous frames show. The engine counts the host's frames against the limit before it
 * adds `async` ones, so how many of those fit depends on who called the realm. Frames of built-ins can vanish
 * when code is optimised, and the name of a receiver's type can change with a restore.
 */
import type { Native } from '../../library/contract.js';
import { define, disguise } from './define.js';

type Prepare = (error: Error, frames: CallSite[]) => unknown;
type Hook = (error: Error, frames: readonly (NodeJS.CallSite | CallSite)[]) => unknown;

const BUNDLE = 'lockstep:bundle';
const SHOWN_FRAMES = 10;
/** More than are shown, so that the runtime's frames, which change between releases, crowd none out. */
const CAPTURED_FRAMES = 32;
/** The service's hook lies in an ordinary property, not a variable, so that it is not hidden state. */
const SERVICE_HOOK = Symbol('prepareStackTrace');
const NativeError = Error as ErrorConstructor & { [SERVICE_HOOK]?: unknown };

/** What the service's `Error.prepareStackTrace` gets. */
class CallSite {
  constructor(
    private readonly place: string,
    private readonly name: string | null,
    private readonly constructs: boolean,
  ) {}

  getFileName(): string {
    return this.place.split(':').slice(0, -2).join(':');
  }
  getScriptNameOrSourceURL(): string {
    return this.getFileName();
  }
  getLineNumber(): number {
    return Number(this.place.split(':').at(-2));
  }
  getColumnNumber(): number {
    return Number(this.place.split(':').at(-1));
  }
  getFunctionName(): string | null {
    return this.name;
  }
  isConstructor(): boolean {
    return this.constructs;
  }
  toString(): string {
    if (this.constructs) return `new ${this.name ?? '<anonymous>'} (${this.place})`;
    return this.name === null ? this.place : `${this.name} (${this.place})`;
  }
}

function completeCallSite(): void {
  const answers = [
    [undefined, ['getThis', 'getFunction', 'getEvalOrigin']],
    [null, ['getTypeName', 'getMethodName', 'getPromiseIndex']],
    [false, ['isToplevel', 'isEval', 'isNative', 'isAsync', 'isPromiseAll']],
  ] as const;
  for (const [answer, names] of answers)
    for (const name of names) define(CallSite.prototype, name, () => answer);
}

function headingOf(error: Error): string {
  try {
    return NativeError.prototype.toString.call(error);
  } catch {
    return '<error>';
  }
}

function asText(error: Error, frames: CallSite[]): string {
  return [headingOf(error), ...frames].join('\n    at ');
}

function serviceFrames(native: Native, sites: Parameters<Hook>[1]): CallSite[] {
  const frames: CallSite[] = [];
  const limit = NativeError.stackTraceLimit === CAPTURED_FRAMES ? SHOWN_FRAMES : Infinity;
  for (const site of sites) {
    if (frames.length === limit) break;
    if (site instanceof CallSite) frames.push(site);
    else if (site.getFileName() === BUNDLE && !site.isAsync()) {
      const place = native('locate', site.getLineNumber() ?? 1, site.getColumnNumber() ?? 1);
      if (place !== undefined) frames.push(new CallSite(place, site.getFunctionName(), site.isConstructor()));
    }
  }
  return frames;
}

export function installStackTraces(native: Native): void {
  const filtering = (prepare: Prepare): Hook =>
    disguise((error, sites) => prepare.call(NativeError, error, serviceFrames(native, sites)));
  const standard = filtering(asText);
  /** A service saves and puts back what the getter gave it. This leads from that to the hook behind it. */
  const hooks = new WeakMap<object, unknown>([[standard, undefined]]);

  completeCallSite();
  NativeError.stackTraceLimit = CAPTURED_FRAMES;
  define(NativeError, SERVICE_HOOK, undefined);
  // Node reads this property of the global `Error`. Without either, it would format the stack its own way.
  Object.defineProperty(globalThis, 'Error', { writable: false, configurable: false });
  Object.defineProperty(NativeError, 'prepareStackTrace', {
    get: disguise((): Hook => {
      const prepare = NativeError[SERVICE_HOOK];
      if (typeof prepare !== 'function') return standard;
      const hook = filtering(prepare as Prepare);
      hooks.set(hook, prepare);
      return hook;
    }),
    set: disguise((hook: object): void => {
      NativeError[SERVICE_HOOK] = hooks.has(hook) ? hooks.get(hook) : hook;
    }),
  });
}
