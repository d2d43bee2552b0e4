/** Upgrades a group whenever its sources are saved. */
import { readFile } from 'node:fs/promises';
import { isBuiltin } from 'node:module';
import { dirname, resolve } from 'node:path';
import { context, type Plugin } from 'esbuild';
import type { Level, Reporter } from '../base/environment.js';
import { messageOf } from '../base/errors.js';
import type { Admin } from '../protocol/backend.js';
import { scriptsNamedIn } from '../realm/bundle/scripts.js';
import { decode } from '../realm/bundle/sources.js';

/** Longer than esbuild leaves between two looks at the files, so that a burst of saves gives one upgrade. */
const QUIET_MS = 200;

type Stop = () => Promise<void>;

/** No import leads to the files that a module runs on other threads. Throws if the text doesn't compile. */
function withScripts(path: string, text: string): string {
  const scripts = [...scriptsNamedIn(path, text).values()];
  return text + scripts.map((script) => `\n;import(${JSON.stringify(script)});`).join('');
}

/** Has esbuild follow a service's own imports, and no further. */
const LOCAL_FILES: Plugin = {
  name: 'local files',
  setup(builder) {
    builder.onResolve({ filter: /^[^./]/ }, ({ path }) =>
      isBuiltin(path) || /^(?:lockstep|piscina)(?:\/|$)/.test(path) ? { external: true } : undefined,
    );
    builder.onLoad({ filter: /[\\/]node_modules[\\/]/ }, () => ({ contents: 'module.exports = {};' }));
    builder.onLoad({ filter: /\.[cm]?[jt]sx?$/ }, ({ path }) =>
      readFile(path)
        .then((bytes) => ({ contents: withScripts(path, decode(bytes, true)), loader: 'default' as const }))
        // esbuild then reads and watches it as it is, and the upgrade names what is wrong.
        .catch(() => undefined),
    );
  },
};

/**
 * Calls `onChange` once at first, and then after each change. esbuild polls every path that its last build looked at,
 * whether or not that failed. So it sees a file that is replaced by a rename, and one that an import is waiting for.
 */
async function watchSources(path: string, onChange: () => void): Promise<Stop> {
  const watching = await context({
    ...{ entryPoints: [path], absWorkingDir: dirname(path), bundle: true, write: false, logLevel: 'silent' },
    // As a service is built.
    ...{ format: 'esm', platform: 'browser', conditions: ['worker', 'module'] },
    plugins: [LOCAL_FILES, { name: 'notice', setup: (builder) => builder.onEnd(onChange) }],
  });
  await watching.watch();
  return () => watching.dispose();
}

/** The group reports an upgrade itself. The first attempt catches a save that was made while the node started. */
export async function upgradeOnSave(
  node: Pick<Admin, 'upgrade'>,
  group: string,
  file: string,
  report: Reporter,
): Promise<Stop> {
  let [isDue, isBusy, isStopped, hasFailed] = [false, false, false, false];
  let timer: NodeJS.Timeout | undefined;
  const say = (level: Level, text: string): void => {
    if (!isStopped) report({ source: 'lockstep', group, level, text });
  };
  const upgrade = async (): Promise<void> => {
    try {
      const { position } = await node.upgrade(group, file);
      if (position === null && hasFailed) say('info', `${file} is again the code that is running.`);
      hasFailed = false;
    } catch (error) {
      hasFailed = true;
      say('error', `The save was not applied. ${messageOf(error)}`);
    }
  };
  const catchUp = async (): Promise<void> => {
    isDue = true;
    if (isBusy) return;
    isBusy = true;
    while (isDue && !isStopped) {
      isDue = false;
      await upgrade();
    }
    isBusy = false;
  };
  const stop = await watchSources(resolve(file), () => {
    clearTimeout(timer);
    if (!isStopped) timer = setTimeout(() => void catchUp(), QUIET_MS);
  });
  return () => {
    isStopped = true;
    clearTimeout(timer);
    return stop();
  };
}
