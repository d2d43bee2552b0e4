/**
 * esbuild, for as long as there is something to build. Its child process would otherwise stay, and wake the node every
 * second. Stopping it ends all builds, so this is an instance of Lockstep's own, apart from any in the embedding program.
 */
import { createRequire } from 'node:module';
import type * as Esbuild from 'esbuild';

/** The builds of one start, or of one upgrade, share a process. */
const LINGER_MS = 2000;

let instance: typeof Esbuild | undefined;
let users = 0;
let stopping: NodeJS.Timeout | undefined;

function load(): typeof Esbuild {
  const require = createRequire(import.meta.url);
  const path = require.resolve('esbuild');
  const shared = require.cache[path];
  Reflect.deleteProperty(require.cache, path);
  try {
    return require(path) as typeof Esbuild;
  } finally {
    if (shared) require.cache[path] = shared;
    else Reflect.deleteProperty(require.cache, path);
  }
}

function take(): typeof Esbuild {
  users++;
  clearTimeout(stopping);
  return (instance ??= load());
}

function release(): void {
  if (--users === 0) stopping = setTimeout(() => void instance?.stop(), LINGER_MS).unref();
}

export const build: typeof Esbuild.build = (options) => take().build(options).finally(release);

export const transform: typeof Esbuild.transform = (input, options) =>
  take().transform(input, options).finally(release);

export const transformSync: typeof Esbuild.transformSync = (input, options) => {
  try {
    return take().transformSync(input, options);
  } finally {
    release();
  }
};
