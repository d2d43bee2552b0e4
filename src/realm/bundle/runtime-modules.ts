/** The modules that Lockstep puts in a bundle: its entry, `lockstep/service`, and the library. */
import { readFile } from 'node:fs/promises';
import { dirname, extname, join, relative, sep } from 'node:path';
import { fileURLToPath } from 'node:url';
import { parse } from 'acorn';
import type { OnLoadResult, OnResolveArgs, OnResolveResult, Plugin, PluginBuild } from 'esbuild';
import type { Node } from 'estree';
import * as serviceApi from '../inside/service/index.js';
import { LIBRARY_GLOBALS, LIBRARY_MODULES } from '../library/catalog.js';
import { stableName } from './paths.js';
import { linkShipped } from './shipped.js';
import { walk } from './walk.js';
import { STUB_MAKER } from './stubs.js';

export const ENTRY = 'lockstep:entry';
const NAMESPACE = 'lockstep';
const LIBRARY = fileURLToPath(new URL('../library', import.meta.url));
/** The library is TypeScript beside the sources, and JavaScript once compiled. */
const EXTENSION = extname(import.meta.url);
const GLOBAL_OBJECT = /^(?:globalThis|global|self|window)$/;
const BUILT_IN = new RegExp(`^(?:node:)?(?:${Object.keys(LIBRARY_MODULES).join('|')})$`);
const OWN_DEFAULT = new Set([
  'assert',
  'assert/strict',
  'console',
  'events',
  'path',
  'path/posix',
  'piscina',
  'process',
  'stream',
]);

export function isLibraryModule(specifier: string): boolean {
  return BUILT_IN.test(specifier);
}

function libraryFile(module: string): string {
  return join(LIBRARY, module + EXTENSION);
}

/** Whether the name stands anywhere but as that of a member which is not the global object's. */
function usesGlobal(tree: Node, name: string): boolean {
  const members = new Set<Node>();
  let isUsed = false;
  walk(tree, (node) => {
    if (node.type === 'MemberExpression') {
      const { object, property } = node;
      if (object.type !== 'Identifier' || !GLOBAL_OBJECT.test(object.name)) members.add(property);
      else isUsed ||= property.type === 'Literal' && property.value === name;
    } else if (node.type === 'MethodDefinition' || node.type === 'PropertyDefinition') members.add(node.key);
    else if (node.type === 'Property' && node.method) members.add(node.key);
    else if (node.type === 'Identifier') isUsed ||= node.name === name && !members.has(node);
    return !isUsed;
  });
  return isUsed;
}

/** The library's files for the globals that `code` names. A whole string counts, as in `globalThis['URL']`. */
export function libraryFilesFor(code: string): string[] {
  const words = new Set<unknown>();
  const onToken = (token: object): void => void words.add((token as { value?: unknown }).value);
  const tree = parse(code, { ecmaVersion: 'latest', sourceType: 'module', onToken }) as Node;
  // It is a common name for a method too, and would bring all the web's classes into each checkpoint.
  const mayBeWebs = ['Request', 'Response', 'Headers'].some((name) => words.has(name));
  if (words.has('fetch') && !mayBeWebs && !usesGlobal(tree, 'fetch')) words.delete('fetch');
  return Object.entries(LIBRARY_GLOBALS)
    .filter(([, names]) => names.some((name) => words.has(name)))
    .map(([module]) => libraryFile(module));
}

function builtIn(specifier: string, kind: OnResolveArgs['kind']): OnResolveResult {
  const name = specifier.replace(/^node:/, '');
  return { namespace: NAMESPACE, path: `${kind === 'require-call' ? 'require' : 'node'}/${name}` };
}

function builtInSource(name: string): string {
  const file = JSON.stringify(libraryFile(LIBRARY_MODULES[name] ?? name));
  if (OWN_DEFAULT.has(name)) return `export * from ${file}; export { default } from ${file};`;
  return `export * from ${file}; import * as all from ${file};
    import { refusedIn } from ${JSON.stringify(libraryFile('node/refused'))};
    export default /* @__PURE__ */ (() => ({ ...refusedIn(${JSON.stringify(name)}), ...all }))();`;
}

/** Library files get names that don't depend on where Lockstep is installed, and no setting of the user's applies. */
async function resolveInLibrary(builder: PluginBuild, args: OnResolveArgs): Promise<OnResolveResult> {
  const { path, kind, resolveDir } = args;
  if (path === 'process/') return builtIn('process', kind);
  const found = await builder.resolve(path, { kind, resolveDir });
  if (found.errors.length > 0) return { errors: found.errors };
  const inLibrary = relative(LIBRARY, found.path).split(sep).join('/');
  const name = inLibrary.startsWith('..')
    ? stableName(found.path.split(sep).join('/'))
    : `library/${inLibrary}`;
  return { namespace: NAMESPACE, path: name, pluginData: found.path };
}

async function load(path: string, file: unknown): Promise<OnLoadResult> {
  if (typeof file === 'string') {
    const contents = await readFile(file, 'utf8');
    return { contents, loader: 'default', resolveDir: dirname(file) };
  }
  if (path === 'service')
    return { contents: `export const { ${Object.keys(serviceApi).join()} } = __lockstep.service;` };
  const name = path.slice(path.indexOf('/') + 1);
  if (path.startsWith('node/')) return { contents: builtInSource(name), resolveDir: LIBRARY };
  return { contents: `import all from "node:${name}"; module.exports = all;`, resolveDir: LIBRARY };
}

/** Without `linkLibrary`, imports of Node's built-ins stay as they are, so that the output is the user's code alone. */
export function runtimeModules(entry: string, service: string, linkLibrary: boolean): Plugin {
  return {
    name: 'runtime',
    setup(builder): void {
      builder.onResolve({ filter: /^lockstep:entry$/ }, () => ({ namespace: NAMESPACE, path: 'entry' }));
      builder.onResolve({ filter: /^lockstep\/service$/ }, () => ({ namespace: NAMESPACE, path: 'service' }));
      linkShipped(builder);
      builder.onResolve({ filter: new RegExp(`^${STUB_MAKER}$`) }, (args) =>
        resolveInLibrary(builder, { ...args, path: libraryFile('effects') }),
      );
      builder.onResolve({ filter: /^lockstep(?:\/client|\/testing)?$/ }, ({ path }) => ({
        errors: [{ text: `"${path}" is for code outside a service. Import from "lockstep/service" here.` }],
      }));
      builder.onResolve({ filter: BUILT_IN }, ({ path, kind }) =>
        linkLibrary ? builtIn(path, kind) : { path, external: true },
      );
      builder.onResolve({ filter: /./, namespace: NAMESPACE }, (args) => {
        const isUsers = args.importer === 'entry' && !args.path.startsWith(LIBRARY);
        return isUsers ? undefined : resolveInLibrary(builder, args);
      });
      builder.onLoad({ filter: /./, namespace: NAMESPACE }, ({ path, pluginData }) =>
        path === 'entry' ? { contents: entry, resolveDir: dirname(service) } : load(path, pluginData),
      );
    },
  };
}
