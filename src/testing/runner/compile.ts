/** Turns a scenario's file and its local imports into one module, in memory. Packages are left to Node. */
import { readFile, realpath, stat } from 'node:fs/promises';
import { isBuiltin } from 'node:module';
import { dirname, extname, join, relative, resolve, sep } from 'node:path';
import { pathToFileURL } from 'node:url';
import { build, type Loader, type Message, type OnLoadResult, type Plugin, transform } from 'esbuild';
import { bad } from '../../node/options.js';
import { explain, unresolved } from '../../realm/bundle/explain.js';
import { decode } from '../../realm/bundle/sources.js';
import { SourceError } from '../../realm/bundle/source-error.js';
import { notAScenario, type ScenarioModule } from './load.js';

/** A name for esbuild. Nothing is written. */
const OUTPUT = 'scenario.out.js';
const SCRIPT = /\.(?:[cm]?[jt]s|[jt]sx)$/i;
const TEST_RUNNERS = ['vitest', 'node:test', '@jest/globals', 'mocha'];
const TEST_FILE = 'is for a test runner, where simulate() takes the place of this command';
const RUNTIME = /^lockstep(?:\/(client|service|testing))?$/;

/** What Node would give this file as `import.meta`, as an expression. */
function metaOf(path: string): string {
  const known = { url: pathToFileURL(path).href, filename: path, dirname: dirname(path) };
  return `{ ...${JSON.stringify(known)}, resolve: (name) => __lockstepResolve(name, ${JSON.stringify(known.url)}) }`;
}

function bannerFor(path: string): string {
  return `import { createRequire as __lockstepRequire } from 'node:module';
const require = __lockstepRequire(${JSON.stringify(path)});
const __lockstepResolve = (name, base) => /^[./]|^\\w+:/.test(name)
  ? new URL(name, base).href : require('node:url').pathToFileURL(__lockstepRequire(base).resolve(name)).href;`;
}

async function loadSource(path: string): Promise<OnLoadResult> {
  const loader = extname(path)
    .toLowerCase()
    .replace(/^\.[cm]?/, '') as Loader;
  try {
    const contents = decode(await readFile(path), false);
    if (loader === 'json' || !/import\s*\.\s*meta|__dirname|__filename/.test(contents))
      return { contents, loader };
    const { code } = await transform(contents, {
      ...{ loader, sourcefile: path, sourcemap: 'inline', jsx: 'preserve' },
      banner: `const __lockstepMeta = ${metaOf(path)};`,
      define: {
        'import.meta': '__lockstepMeta',
        __dirname: '__lockstepMeta.dirname',
        __filename: '__lockstepMeta.filename',
      },
    });
    return { contents: code, loader };
  } catch (error) {
    if (!(error instanceof SourceError)) return { errors: errorsOf(error) };
    const { message: text, line, column } = error;
    return { errors: [{ text, location: { file: path, line, column } }] };
  }
}

function errorsOf(error: unknown): Message[] {
  const { errors } = error as { errors?: Message[] };
  if (errors === undefined) throw error;
  return errors;
}

const linker: Plugin = {
  name: 'scenario',
  setup(builder): void {
    // Through a module of the bundle, so that require() can have it too.
    builder.onResolve({ filter: RUNTIME }, ({ path, kind }) => {
      const url = new URL(`../../${RUNTIME.exec(path)?.[1] ?? 'index'}.js`, import.meta.url).href;
      return kind === 'require-call' ? { path: url, namespace: 'runtime' } : { path: url, external: true };
    });
    builder.onLoad({ filter: /./, namespace: 'runtime' }, ({ path }) => ({
      contents: `export * from ${JSON.stringify(path)};`,
    }));
    builder.onResolve({ filter: /^file:/ }, ({ path }) => ({ path, external: true }));
    builder.onResolve({ filter: /^[^./]/ }, async ({ path, kind, resolveDir, importer, pluginData }) => {
      if (pluginData === linker || isBuiltin(path)) return undefined;
      const found = await builder.resolve(path, { kind, resolveDir, importer, pluginData: linker });
      if (!found.path.includes(`${sep}node_modules${sep}`) || /\.(?:[cm]?ts|tsx|json)$/.test(found.path))
        return undefined;
      return { path: kind === 'require-call' ? found.path : pathToFileURL(found.path).href, external: true };
    });
    builder.onLoad({ filter: /\.(?:[cm]?[jt]s|[jt]sx|json)$/i, namespace: 'file' }, ({ path }) =>
      loadSource(path),
    );
  },
};

export async function compileScenario(file: string): Promise<ScenarioModule> {
  const found = await stat(file).catch(() => undefined);
  if (found === undefined) throw notAScenario(file, 'does not exist');
  if (!found.isFile()) throw notAScenario(file, 'is not a file');
  if (!SCRIPT.test(file)) throw notAScenario(file, 'is not named as TypeScript or JavaScript is');
  const path = await realpath(file);
  const folder = dirname(path);
  const { outputFiles, metafile } = await build({
    entryPoints: [path],
    absWorkingDir: folder,
    outfile: join(folder, OUTPUT),
    ...{ bundle: true, write: false, metafile: true, keepNames: true },
    format: 'esm',
    platform: 'node',
    target: `node${process.versions.node}`,
    mainFields: ['main'],
    conditions: [],
    sourcemap: 'external',
    sourcesContent: false,
    banner: { js: bannerFor(path) },
    logLevel: 'silent',
    plugins: [linker],
  }).catch((error: unknown) => {
    const errors = errorsOf(error);
    if (errors.some((each) => TEST_RUNNERS.includes(unresolved(each) ?? '')))
      throw notAScenario(file, TEST_FILE);
    const named = resolve(file) === path ? file : relative('.', path);
    throw bad(`The scenario can't be compiled.\n${explain(errors, named, folder, undefined)}`);
  });
  const output = metafile.outputs[OUTPUT];
  if (!output?.exports.includes('default')) {
    const isTest =
      /\.(?:test|spec)\.\w+$/.test(file) ||
      output?.imports.some((each) =>
        TEST_RUNNERS.some((name) => each.path === name || each.path.includes(`/node_modules/${name}/`)),
      );
    throw notAScenario(file, isTest ? TEST_FILE : 'has no default export');
  }
  const textOf = (name: string): string => outputFiles.find((each) => each.path.endsWith(name))?.text ?? '';
  return { file, folder, code: textOf(OUTPUT), map: textOf(`${OUTPUT}.map`) };
}
