/** Turns files and their local imports into one module for plain Node, in memory. Packages are left to Node. */
import { readFile } from 'node:fs/promises';
import { isBuiltin } from 'node:module';
import { dirname, join, sep } from 'node:path';
import type { BuildOptions, Loader, Message, Metafile, OnLoadResult, OnResolveResult, Plugin } from 'esbuild';
import { assert } from '../../base/assert.js';
import { build, transform } from './compiler.js';
import { SourceError } from './source-error.js';
import { decode, loaderOf } from './sources.js';

/** A name for esbuild. Nothing is written. */
const OUTPUT = 'module.out.js';
const RUNTIME = /^lockstep(?:\/(client|naming|service|testing))?$/;

/** How the module is to name what lies outside it. */
export interface Spelling {
  url(path: string): string;
  path(path: string): string;
  /** One of Lockstep's entry points, such as `service`, as a URL. */
  runtime(name: string): string;
}

export interface NodeModule {
  readonly code: string;
  /** With paths relative to the folder. */
  readonly map: string;
  readonly inputs: Metafile['inputs'];
  readonly output: Metafile['outputs'][string];
}

/** What Node would give this file as `import.meta`, as an expression. */
function metaOf(path: string, spelling: Spelling): string {
  const known = {
    url: spelling.url(path),
    filename: spelling.path(path),
    dirname: spelling.path(dirname(path)),
  };
  return `{ ...${JSON.stringify(known)}, resolve: (name) => __lockstepResolve(name, ${JSON.stringify(known.url)}) }`;
}

function bannerFor(path: string): string {
  return `import { createRequire as __lockstepRequire } from 'node:module';
const require = __lockstepRequire(${JSON.stringify(path)});
const __lockstepResolve = (name, base) => /^[./]|^\\w+:/.test(name)
  ? new URL(name, base).href : require('node:url').pathToFileURL(__lockstepRequire(base).resolve(name)).href;`;
}

async function loadSource(path: string, loader: Loader, spelling: Spelling): Promise<OnLoadResult> {
  try {
    const contents = decode(await readFile(path), false);
    if (loader === 'json' || loader === 'text' || !/import\s*\.\s*meta|__dirname|__filename/.test(contents))
      return { contents, loader };
    const { code } = await transform(contents, {
      ...{ loader, sourcefile: path, sourcemap: 'inline', jsx: 'preserve' },
      banner: `const __lockstepMeta = ${metaOf(path, spelling)};`,
      define: {
        'import.meta': '__lockstepMeta',
        __dirname: '__lockstepMeta.dirname',
        __filename: '__lockstepMeta.filename',
      },
    });
    return { contents: code, loader };
  } catch (error) {
    return error instanceof SourceError ? error.reportedIn(path) : { errors: errorsOf(error) };
  }
}

/** Throws anything but a failure of esbuild's. */
export function errorsOf(error: unknown): Message[] {
  const { errors } = error as { errors?: Message[] };
  if (errors === undefined) throw error;
  return errors;
}

function linker(spelling: Spelling): Plugin {
  return {
    name: 'node',
    setup(builder): void {
      // Through a module of the bundle, so that require() can have it too.
      builder.onResolve({ filter: RUNTIME }, ({ path, kind }) => {
        const url = spelling.runtime(RUNTIME.exec(path)?.[1] ?? 'index');
        return kind === 'require-call' ? { path: url, namespace: 'runtime' } : { path: url, external: true };
      });
      builder.onLoad({ filter: /./, namespace: 'runtime' }, ({ path }) => ({
        contents: `export * from ${JSON.stringify(path)};`,
      }));
      builder.onResolve({ filter: /./, namespace: 'runtime' }, ({ path }) => ({ path, external: true }));
      builder.onResolve({ filter: /^file:/ }, ({ path }) => ({ path, external: true }));
      builder.onResolve({ filter: /^[^./]|\.node$/ }, async (args): Promise<OnResolveResult | undefined> => {
        const { path, kind, resolveDir, importer } = args;
        if (args.pluginData === spelling || isBuiltin(path)) return undefined;
        const found = (await builder.resolve(path, { kind, resolveDir, importer, pluginData: spelling }))
          .path;
        const isPackage =
          found.includes(`${sep}node_modules${sep}`) && !/\.(?:[cm]?ts|tsx|json)$/.test(found);
        if (!isPackage && !found.endsWith('.node')) return undefined;
        return { path: kind === 'require-call' ? spelling.path(found) : spelling.url(found), external: true };
      });
      builder.onLoad({ filter: /./, namespace: 'file' }, ({ path, with: { type } }) => {
        const loader = loaderOf(path, type);
        return loader === undefined || loader === 'binary' ? undefined : loadSource(path, loader, spelling);
      });
    },
  };
}

/** A `require` that the bundler can't follow starts from `home`, which is a file. Rejects with esbuild's failure. */
export async function buildForNode(
  home: string,
  spelling: Spelling,
  { plugins = [], ...entry }: Pick<BuildOptions, 'entryPoints' | 'stdin' | 'plugins'>,
): Promise<NodeModule> {
  const folder = dirname(home);
  const { outputFiles, metafile } = await build({
    ...entry,
    absWorkingDir: folder,
    outfile: join(folder, OUTPUT),
    ...{ bundle: true, write: false, metafile: true, keepNames: true },
    format: 'esm',
    platform: 'node',
    target: 'node20.18',
    mainFields: ['main'],
    conditions: [],
    sourcemap: 'external',
    sourcesContent: false,
    banner: { js: bannerFor(spelling.path(home)) },
    logLevel: 'silent',
    plugins: [...plugins, linker(spelling)],
  });
  const textOf = (name: string): string => outputFiles.find((each) => each.path.endsWith(name))?.text ?? '';
  const output = metafile.outputs[OUTPUT];
  assert(output, 'esbuild describes its output');
  return { code: textOf(OUTPUT), map: textOf(`${OUTPUT}.map`), inputs: metafile.inputs, output };
}
