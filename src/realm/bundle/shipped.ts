/**
 * The services that ship with Lockstep. A bundle has them as it has a package, under names that don't depend on
 * where or how Lockstep is installed.
 */
import { readFileSync } from 'node:fs';
import { extname, posix } from 'node:path';
import type { PluginBuild } from 'esbuild';
import { digestOf } from './id.js';

const NAMESPACE = 'shipped';
const PACKAGE = 'node_modules/lockstep/';
/** They are TypeScript beside the sources, and JavaScript once compiled. */
const EXTENSION = extname(import.meta.url);

function textOf(path: string): string {
  const file = new URL(`../../${path.slice(PACKAGE.length, -'.js'.length)}${EXTENSION}`, import.meta.url);
  return readFileSync(file, 'utf8').replaceAll('\r\n', '\n');
}

export function linkShipped(builder: PluginBuild): void {
  builder.onResolve({ filter: /^lockstep\/naming$/ }, () => ({
    namespace: NAMESPACE,
    path: `${PACKAGE}naming.js`,
  }));
  builder.onResolve({ filter: /^\./, namespace: NAMESPACE }, ({ importer, path }) => ({
    namespace: NAMESPACE,
    path: posix.join(posix.dirname(importer), path),
  }));
  builder.onLoad({ filter: /./, namespace: NAMESPACE }, ({ path }) => ({
    contents: textOf(path),
    loader: EXTENSION === '.ts' ? 'ts' : 'js',
  }));
}

/** Takes a path as esbuild reports it. Undefined for any other file. */
export function shippedDigestOf(input: string): string | undefined {
  if (!input.startsWith(`${NAMESPACE}:${PACKAGE}`)) return undefined;
  return digestOf(textOf(input.slice(NAMESPACE.length + 1)));
}
