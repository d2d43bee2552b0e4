/** What can't be made deterministic. Each refusal comes on use, so that a test with `typeof` never throws. */
import {
  type AnyFunction,
  type Constructor,
  define,
  disguise,
  replaceConstructor,
  replaceMethods,
} from './define.js';

const LEGACY_MATCH = /^(?:\$.|input|lastMatch|lastParen|leftContext|rightContext)$/;

function refusal(what: string, advice: string, type: new (message: string) => Error = Error): Error {
  return new type(`${what} is not available in a Lockstep service. ${advice}`);
}

export function refuser(what: string, advice: string, type?: new (message: string) => Error): () => never {
  // Not an arrow, so that `new` gets the same message.
  return disguise(function (): never {
    throw refusal(what, advice, type);
  });
}

export const refuseWebAssembly = refuser('WebAssembly', "Use the package's JavaScript build.");

export function refuseImport(specifier: unknown): never {
  const advice =
    'Only modules that do no I/O and that an import names literally are bundled: write import("./name.js").';
  throw Object.assign(refusal(`The module "${String(specifier)}"`, advice), { code: 'MODULE_NOT_FOUND' });
}

function refuseDynamicCode(): void {
  const refuse = refuser('Making code from a string', 'Write a function, or import a module.', EvalError);
  replaceMethods(globalThis, { eval: (code) => (typeof code === 'string' ? refuse() : code) });

  const theGlobal = (): unknown => globalThis;
  const Plain = replaceConstructor(Function as unknown as Constructor, function (...source) {
    // Older packages find the global object this way.
    return source.length === 1 && /^\s*return this;?\s*$/.test(String(source[0])) ? theGlobal : refuse();
  });
  define(globalThis, 'Function', Plain);
  const samples = [async function () {}, function* () {}, async function* () {}];
  for (const { constructor } of samples) {
    const replacement = replaceConstructor(constructor as Constructor, function () {
      return refuse();
    });
    Object.setPrototypeOf(replacement, Plain);
  }
}

/** The last match lies in the engine, where no checkpoint reaches it. */
function refuseLegacyMatches(): void {
  const get = refuser(
    'The last match, as in RegExp.$1 or RegExp.lastMatch,',
    'Use what exec() or match() returns.',
  );
  for (const name of Object.getOwnPropertyNames(RegExp))
    if (LEGACY_MATCH.test(name)) Object.defineProperty(RegExp, name, { get, set: get });
}

/** A bundle that imports `node:worker_threads` puts its own in their place. */
function refuseSharedMemory(): void {
  const advice = 'Use a Mutex or a Condition from lockstep/service, or import node:worker_threads.';
  replaceMethods(Atomics, {
    wait: refuser('Atomics.wait', advice),
    waitAsync: refuser('Atomics.waitAsync', advice),
  });
  const refuse: AnyFunction = refuser(
    'SharedArrayBuffer',
    'Use an ArrayBuffer, or import node:worker_threads.',
  );
  define(
    globalThis,
    'SharedArrayBuffer',
    replaceConstructor(SharedArrayBuffer as unknown as Constructor, refuse),
  );
}

/** Where the library's is not linked. Bundles stored before it existed give this reply, so the words must stay. */
export function fetch(): Promise<never> {
  const advice =
    'Fetch in the caller and pass the result as an argument, or call another group with group().';
  return Promise.reject(refusal('fetch', advice, TypeError));
}

export function installRefusals(): void {
  refuseDynamicCode();
  refuseLegacyMatches();
  refuseSharedMemory();
}
