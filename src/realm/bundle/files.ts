/** What the bundler has to know of a file from its path. */
import { statSync } from 'node:fs';
import { extname, resolve } from 'node:path';

/** The ending of a file of code. */
export const SCRIPT = /\.(?:[cm]?[jt]s|[jt]sx)$/i;

/** The loader with which esbuild can parse a file of code. */
export function syntaxOf(file: string): 'tsx' | 'ts' | 'js' {
  const extension = extname(file).toLowerCase();
  return extension.endsWith('x') ? 'tsx' : extension.endsWith('ts') ? 'ts' : 'js';
}

export function isInPackage(file: string): boolean {
  return /[\\/]node_modules[\\/]/.test(file);
}

/** A path may be anything that was written, so one that can't be looked up, or is too long, is no file either. */
export function firstFile(paths: readonly string[]): string | undefined {
  return paths.find((path) => {
    try {
      return statSync(path).isFile();
    } catch {
      return false;
    }
  });
}

/** The file behind one of esbuild's inputs, whose name may go on with a suffix such as `?raw`, and with its attributes. */
export function fileOf(folder: string, input: string): string {
  const whole = resolve(folder, input);
  const cuts = [...input.matchAll(/[?#]| with \{/g)].map(({ index }) =>
    resolve(folder, input.slice(0, index)),
  );
  return cuts.length === 0 ? whole : (firstFile([whole, ...cuts.reverse()]) ?? whole);
}
