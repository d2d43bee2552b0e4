/** Runs a compiled scenario's module in this thread, and checks what it exports. */
import { existsSync } from 'node:fs';
import { join, relative, resolve } from 'node:path';
import { fileURLToPath, pathToFileURL } from 'node:url';
import { originalPositionFor, TraceMap } from '@jridgewell/trace-mapping';
import { badOption, isList } from '../../base/bad-option.js';
import { LockstepError, messageOf } from '../../base/errors.js';
import { checkRunOptions, RUN_OPTIONS } from '../run-options.js';
import { prepare, type Prepared } from '../scenario.js';
import type { SimulateOptions } from '../simulate.js';

export interface ScenarioModule {
  /** As the user named it. */
  readonly file: string;
  readonly folder: string;
  readonly code: string;
  /** The source map of `code`, with paths relative to `folder`. */
  readonly map: string;
  /** It overrides the scenario's. */
  readonly nodes?: number | undefined;
}

/** What a scenario's file may say besides. The command's flags come first. */
export type FileOptions = Pick<SimulateOptions, (typeof RUN_OPTIONS)[number]>;

export interface Loaded {
  readonly scenario: Prepared;
  readonly options: FileOptions;
}

const RUNTIME = new URL('../..', import.meta.url).href;
const MAX_FRAMES = 6;

export function notAScenario(file: string, why: string): LockstepError {
  return badOption(`${file} ${why}. Name a module whose default export is a scenario, such as:

  export default {
    services: ['bank.ts'],
    workload: ({ bank }, { integer }) => bank.deposit('ann', integer(1, 100)),
  };`);
}

/** The lines of an error's stack that lie in the user's code, each after a line break. */
export function framesOf(thrown: unknown): string {
  const stack = (thrown as { stack?: unknown } | null | undefined)?.stack;
  const foreign = [RUNTIME, fileURLToPath(RUNTIME), 'node:', 'lockstep:'];
  return (typeof stack === 'string' ? stack.split('\n') : [])
    .filter((line) => /^\s+at .*:\d+:\d+\)?$/.test(line) && !foreign.some((name) => line.includes(name)))
    .slice(0, MAX_FRAMES)
    .map((line) => `\n${line}`)
    .join('');
}

function located(service: string | URL, folder: string): string | URL {
  if (typeof service !== 'string' || service.startsWith('file:')) return service;
  // A scenario that was written on Windows may have its slashes.
  const path = service.replaceAll('\\', '/');
  const beside = resolve(folder, path);
  // One that is in neither place is missed beside the scenario, where a suggestion is likeliest.
  return existsSync(beside) || !existsSync(path) ? relative('.', beside) : path;
}

/** Node's own source maps don't apply to a module that has no file. */
function mapStacks({ folder, map }: ScenarioModule): void {
  const places = new TraceMap(map, pathToFileURL(join(folder, 'map')).href);
  const format = Error.prepareStackTrace.bind(Error);
  Error.prepareStackTrace = (error, sites) =>
    String(format(error, sites)).replaceAll(/lockstep:scenario:(\d+):(\d+)/g, (whole, line, column) => {
      const place = originalPositionFor(places, { line: Number(line), column: Number(column) - 1 });
      return place.source?.startsWith('file:')
        ? `${fileURLToPath(place.source)}:${place.line}:${place.column + 1}`
        : whole;
    });
}

async function defaultExport(module: ScenarioModule): Promise<unknown> {
  const { file, code } = module;
  mapStacks(module);
  // Standard output is kept for the result.
  process.stdout.write = process.stderr.write.bind(process.stderr);
  const source = Buffer.from(`${code}//# sourceURL=lockstep:scenario\n`).toString('base64');
  try {
    const { default: value } = (await import(`data:text/javascript;base64,${source}`)) as {
      default: unknown;
    };
    // CommonJS that was compiled from a module.
    const { __esModule: isCompiled, default: inner } = Object(value) as Record<string, unknown>;
    return isCompiled === true ? inner : value;
  } catch (error) {
    const message = messageOf(error).replaceAll(/data:text\/javascript;base64,[\w+/=]+/g, file);
    throw badOption(`${file} threw while it was loading: ${message}${framesOf(error)}`);
  }
}

export async function loadScenario(module: ScenarioModule): Promise<Loaded> {
  const { file, folder } = module;
  const value = await defaultExport(module);
  if (typeof value === 'function' || 'fetch' in Object(value))
    throw notAScenario(file, 'seems to be a service, which a scenario lists under `services`');
  if (!('services' in Object(value) || 'workload' in Object(value)))
    throw notAScenario(file, 'exports something that has neither `services` nor `workload`');
  const given = value as SimulateOptions;
  const { seed, seeds, output, shrink } = given;
  try {
    checkRunOptions(given);
    if (!isList(given.services)) throw badOption("services must be a list of files, such as ['bank.ts'].");
    const services = given.services.map((service) => located(service, folder));
    const options = { seed, seeds, output, shrink };
    const nodes = module.nodes ?? given.nodes;
    return { scenario: await prepare({ ...given, services, nodes }, RUN_OPTIONS), options };
  } catch (error) {
    throw error instanceof LockstepError && error.code === 'bad-option'
      ? badOption(`${file}: ${error.message}`)
      : error;
  }
}
