/** Finds the scripts that a service gives to `node:worker_threads`, and builds each as a bundle of its own. */
import { readFile } from 'node:fs/promises';
import { basename, dirname, resolve } from 'node:path';
import type { Metafile } from 'esbuild';
import { LockstepError } from '../../base/errors.js';
import { virtualPathOf } from '../library/script-path.js';
import type { Bundle } from './bundle.js';
import { idOf } from './id.js';
import { stableName } from './paths.js';
import { scriptsNamedIn } from './scripts.js';
import { decode } from './sources.js';

const CODE_FILE = /^[^:]*\.[cm]?[jt]sx?$/i;
const OWN_PLACE = /\b(?:__filename|import\.meta\.(?:url|filename))\b/;

export interface Built {
  readonly bundle: Bundle;
  /** Its paths are relative to the service's folder. */
  readonly graph: Metafile;
}

interface Script {
  readonly file: string;
  /** False if the name may be meant for something else, so that a script which fails to build is no mistake yet. */
  readonly isCertain: boolean;
}

function imports({ imports: all }: Metafile['inputs'][string], name: string): boolean {
  return all.some(({ path, original = path }) => original.replace(/^node:/, '') === name);
}

/** `service` is the real path of the service's file, which every module takes for its own. */
async function scriptsIn({ inputs }: Metafile, service: string): Promise<[string, Script][]> {
  const scripts: [string, Script][] = [];
  for (const [path, input] of Object.entries(inputs)) {
    const startsWorkers = imports(input, 'worker_threads');
    if (!CODE_FILE.test(path) || (path.includes('node_modules/') && !startsWorkers)) continue;
    const module = resolve(dirname(service), path);
    const text = decode(await readFile(module), true);
    const isCertain = startsWorkers && !imports(input, 'piscina');
    for (const [name, file] of scriptsNamedIn(module, text)) scripts.push([name, { file, isCertain }]);
    if (
      startsWorkers &&
      /\b(?:isMainThread|parentPort)\b/.test(text) &&
      /\bWorker\b/.test(text) &&
      OWN_PLACE.test(text)
    )
      scripts.push([virtualPathOf(basename(service)), { file: module, isCertain: false }]);
  }
  return scripts;
}

function ambiguous(name: string, files: readonly string[]): string {
  const cause = `A service's modules all seem to lie in one folder, so ${name} could be ${files.map(stableName).join(' or ')}.`;
  return `${cause} Give the scripts of its worker threads different names.`;
}

/** The bundle as it is, unless the service imports `node:worker_threads`. */
export async function withWorkers(
  { bundle, graph }: Built,
  service: string,
  build: (file: string) => Promise<Built>,
): Promise<Bundle> {
  if (!Object.values(graph.inputs).some((input) => imports(input, 'worker_threads'))) return bundle;
  const threads = new Map<string, Bundle | string>();
  const files = new Map<string, string>();
  const pending = await scriptsIn(graph, service);
  for (const [name, { file, isCertain }] of pending) {
    const known = files.get(name);
    if (known !== undefined && known !== file) threads.set(name, ambiguous(name, [known, file]));
    if (known !== undefined) continue;
    files.set(name, file);
    try {
      const built = await build(file);
      threads.set(name, built.bundle);
      // In a worker, the module's own place is most often only where other scripts are found from.
      pending.push(
        ...(await scriptsIn(built.graph, service)).filter(
          ([other, script]) => script.isCertain || !files.has(other),
        ),
      );
    } catch (error) {
      if (isCertain || !(error instanceof LockstepError)) throw error;
      threads.set(name, `The script can't run on a worker thread. ${error.message}`);
    }
  }
  const ids = [...threads].map(([name, each]) => `${name} ${typeof each === 'string' ? '' : each.id}`).sort();
  return { ...bundle, id: idOf([bundle.id, ...ids]), threads: Object.fromEntries(threads) };
}
