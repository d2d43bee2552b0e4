/**
 * A bundle's id is a digest of one line for each of the user's files. Lockstep's own code has none, so a new release
 * goes on with the bundles that are stored. Writing a line another way would make each of those look like other code.
 */
import { hash } from 'node:crypto';
import type { Metafile } from 'esbuild';
import { RUNTIME_SOURCE } from './bundle.js';
import { stableName } from './paths.js';

type Imports = Metafile['inputs'][string]['imports'];

export function digestOf(content: string | Uint8Array): string {
  return hash('sha256', content);
}

/** The imports that `paths`, or a setting like it, leads to one of the user's own files. */
function aliasesIn(imports: Imports): string[] {
  return imports.flatMap(({ original, path }) => {
    const isOwn = !path.startsWith(RUNTIME_SOURCE) && !path.includes('node_modules/');
    return isOwn && original !== undefined && !original.startsWith('.')
      ? [`${original}=${stableName(path)}`]
      : [];
  });
}

/** `input` is esbuild's name for the file, and `options` are those that it is compiled with. */
export function lineOf(input: string, digest: string, options: readonly string[], imports: Imports): string {
  return [stableName(input), digest, ...options, ...aliasesIn(imports)].join(' ');
}

export function idOf(lines: readonly string[]): string {
  return digestOf(JSON.stringify(lines));
}
