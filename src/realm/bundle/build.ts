import { readFile, realpath, stat } from 'node:fs/promises';
import { basename, dirname, resolve } from 'node:path';
import type { BuildOptions, BuildResult, Metafile } from 'esbuild';
import { assert } from '../../base/assert.js';
import { LockstepError, messageOf } from '../../base/errors.js';
import { SERVICE_FOLDER } from '../library/script-path.js';
import { type Bundle, RUNTIME_SOURCE } from './bundle.js';
import { build } from './compiler.js';
import { explain, explainSyntax, unresolved, whyNoDefaultExport } from './explain.js';
import { exposeState } from './expose.js';
import { fileOf } from './files.js';
import { errorsOf } from './for-node.js';
import { idOf, lineOf } from './id.js';
import { withCountedLoops } from './loops.js';
import { didYouMeanFile } from './missing.js';
import { withoutNeedlessNaming } from './names.js';
import { Outside } from './outside.js';
import { stableName, withStablePaths, withStableSources } from './paths.js';
import { ENTRY, isLibraryModule, libraryFilesFor, runtimeModules } from './runtime-modules.js';
import { shippedDigestOf } from './shipped.js';
import { decode, Sources } from './sources.js';
import { soleClassesOf } from './stubs.js';
import { CompilerOptions } from './tsconfig.js';
import { type Built, withWorkers } from './workers.js';

type Output = BuildResult<{ write: false; metafile: true }>;

const OUTPUT = 'bundle.js';
const WEB_ASSEMBLY = 'Module Instance Memory Table Global compile instantiate validate instantiateStreaming';

/** What code sees of its own place, and of things that have no global. */
function constantsFor(entry: string): Record<string, string> {
  const meta = {
    url: `file://${SERVICE_FOLDER}/${encodeURIComponent(entry)}`,
    dirname: SERVICE_FOLDER,
    filename: `${SERVICE_FOLDER}/${entry}`,
  };
  const refused = WEB_ASSEMBLY.split(' ').map(
    (name) => [`WebAssembly.${name}`, '__lockstep.system.refuseWebAssembly'] as const,
  );
  return {
    'import.meta': JSON.stringify(meta),
    __dirname: JSON.stringify(meta.dirname),
    __filename: JSON.stringify(meta.filename),
    'process.env.NODE_ENV': '"production"',
    ...Object.fromEntries(refused),
  };
}

function textsOf({ outputFiles }: Output): { code: string; map: string } {
  const [map, code] = outputFiles.map((output) => output.text);
  assert(map !== undefined && code !== undefined, 'esbuild writes the map and the code');
  return { code, map: withStableSources(map) };
}

/** Builds one service twice: first its own code alone, to learn what it needs, and then with that linked in. */
class Builder {
  readonly #sources: Sources;
  readonly #outside: Outside;
  readonly #folder: string;

  /** `file` is as the user gave it, and `path` is real. */
  constructor(
    readonly file: string,
    readonly path: string,
  ) {
    this.#folder = dirname(path);
    this.#outside = new Outside(file, path);
    this.#sources = new Sources(this.#outside.substitute);
  }

  /** With `worker`, it builds that script for one of the service's worker threads. */
  async bundle(worker?: string): Promise<Built> {
    // A line ends after each absolute path, so that its length moves nothing in the source map.
    const start = worker
      ? `import "node:worker_threads"; import ${JSON.stringify(worker)};\n`
      : `import service from ${JSON.stringify(this.path)};\n`;
    const end = `__lockstep.exported(${worker ? '{}' : 'service'});`;
    const survey = await this.#build(start + end, false, { minifyWhitespace: true, legalComments: 'none' });
    const entry = survey.metafile.inputs[ENTRY]?.imports.find(({ external }) => !external)?.path ?? '';
    const format = survey.metafile.inputs[entry]?.format;
    if (!worker && format !== 'esm') await this.#checkExport(format === 'cjs');

    const { before, after } = this.#preloads(survey);
    const linked = await this.#build(before + start + after + end, true, {
      keepNames: true,
      banner: {
        js: '(async function (__lockstep) {"use strict"; const require = __lockstep.system.refuseImport;',
      },
      footer: { js: '})' },
    });
    const { code, map } = textsOf(linked);
    const stable = withoutNeedlessNaming(withStablePaths(code, Object.keys(linked.metafile.inputs)));
    const outside = await this.#outside.build(survey.metafile);
    const counted = worker ? withCountedLoops(stable, map) : { code: stable, map };
    const bundle = {
      ...(outside && { outside }),
      id: this.#idOf(survey.metafile, entry),
      entry: basename(worker ?? this.file),
      sources: this.#ownSourcesOf(survey.metafile),
      ...exposeState(counted.code, counted.map),
    };
    return { bundle, graph: survey.metafile };
  }

  async #checkExport(isCommonJs: boolean): Promise<void> {
    const refusal = (why: string): Error => new LockstepError('bad-service', `${this.file}: ${why}`);
    if (!isCommonJs) throw refusal(whyNoDefaultExport(this.path));
    const [name] = soleClassesOf(this.path, decode(await readFile(this.path), true));
    if (name !== undefined)
      throw refusal(
        `The file exports an object that holds a class as "${name}". Export the class itself: \`module.exports = ${name === 'default' ? 'class …' : name}\`.`,
      );
  }

  /**
   * A checkpoint can only refer to classes that the bootstrap made. So the bootstrap loads the library, and every
   * module that `import()` names. A module that fails there fails again when the service imports it.
   */
  #preloads(survey: Output): { before: string; after: string } {
    const { metafile } = survey;
    const output = metafile.outputs[OUTPUT];
    assert(output, 'esbuild describes its output');
    const globals = this.#globalsOf(survey);
    const builtIns = output.imports.filter(({ path }) => isLibraryModule(path));
    const required = builtIns.filter(({ kind }) => kind === 'require-call').map(({ path }) => path);
    const dynamic = Object.values(metafile.inputs)
      .flatMap(({ imports }) => imports)
      .filter(({ kind, path }) => kind === 'dynamic-import' && path in output.inputs)
      .map(({ path }) => resolve(this.#folder, path));
    const each = (paths: string[], write: (literal: string) => string): string =>
      [...new Set(paths)].map((path) => write(JSON.stringify(path))).join('');
    return {
      before: each([...globals, ...builtIns.map(({ path }) => path)], (path) => `import ${path};\n`),
      after:
        each(required, (path) => `require(${path});\n`) +
        each(dynamic, (path) => `await import(\n${path}\n).catch(() => {});\n`),
    };
  }

  #globalsOf(survey: Output): string[] {
    const { code, map } = textsOf(survey);
    try {
      return libraryFilesFor(code);
    } catch (cause) {
      if (!(cause instanceof SyntaxError)) throw cause;
      throw new LockstepError('bad-service', explainSyntax(cause, map, this.file), { cause });
    }
  }

  #ownSourcesOf({ inputs }: Metafile): Record<string, string> {
    const own = Object.keys(inputs).flatMap((path) => {
      const text = this.#sources.textOf(fileOf(this.#folder, path));
      return text === undefined || path.includes('node_modules/') ? [] : [[stableName(path), text] as const];
    });
    return Object.fromEntries(own);
  }

  #idOf({ inputs }: Metafile, entry: string): string {
    const options = new CompilerOptions();
    const files = Object.entries(inputs).filter(([input]) => !input.startsWith(RUNTIME_SOURCE));
    const lines = files.map(([input, { imports }]) => {
      const file = fileOf(this.#folder, input);
      const digest = this.#sources.digestOf(file) ?? shippedDigestOf(input) ?? '';
      return lineOf(input, digest, options.affecting(file), imports);
    });
    // Two services that import each other are made of the same files.
    if (files.some(([, { imports }]) => imports.some(({ path }) => path === entry)))
      lines.push(`${ENTRY} ${stableName(entry)}`);
    return idOf([...lines, ...this.#outside.lines].sort());
  }

  #run(entry: string, linkLibrary: boolean, options: BuildOptions): Promise<Output> {
    return build({
      entryPoints: [ENTRY],
      absWorkingDir: this.#folder,
      outfile: OUTPUT,
      bundle: true,
      format: 'esm',
      target: 'node20.18',
      charset: 'utf8',
      // A package's build for browsers or workers is the one that does no I/O.
      platform: 'browser',
      conditions: ['worker', 'module'],
      // The engine's own import() would settle on the host's schedule, with the host's error.
      supported: { 'dynamic-import': false },
      define: constantsFor(basename(this.file)),
      sourcemap: 'external',
      sourcesContent: false,
      logLevel: 'silent',
      plugins: [runtimeModules(entry, this.path, linkLibrary), this.#sources.plugin],
      ...options,
      write: false,
      metafile: true,
    });
  }

  async #build(entry: string, linkLibrary: boolean, options: BuildOptions): Promise<Output> {
    try {
      return await this.#run(entry, linkLibrary, options);
    } catch (cause) {
      const errors = errorsOf(cause);
      // Only a build that succeeds gives the graph of imports. If this one fails too, the message goes without.
      const external = errors.flatMap((error) => unresolved(error) ?? []);
      const [again] =
        external.length === 0 ? [] : await Promise.allSettled([this.#run(entry, false, { external })]);
      const graph = again?.status === 'fulfilled' ? again.value.metafile : undefined;
      throw new LockstepError('bad-service', explain(errors, this.file, this.#folder, graph), { cause });
    }
  }
}

async function findFile(file: string): Promise<string> {
  try {
    const path = await realpath(file);
    if ((await stat(path)).isFile()) return path;
  } catch (cause) {
    const isMissing = (cause as { code?: unknown }).code === 'ENOENT';
    const why = isMissing
      ? `There is no such file.${didYouMeanFile(file) || ' Check the path.'}`
      : `It can't be read: ${messageOf(cause)}`;
    throw new LockstepError('bad-service', `${file}: ${why}`, { cause });
  }
  throw new LockstepError(
    'bad-service',
    `${file}: This is not a file. Name the file that exports the service.`,
  );
}

/** Throws a `LockstepError` (`bad-service`) that names the file, the line and the cause. */
export async function buildBundle(file: string): Promise<Bundle> {
  const path = await findFile(file);
  const build = (worker?: string): Promise<Built> => new Builder(file, path).bundle(worker);
  return withWorkers(await build(), path, build);
}
