/** Keeps the project's place on the disk, and the way its packages were installed, out of a bundle. */
import { posix } from 'node:path';
import { RUNTIME_SOURCE } from './bundle.js';

/** Takes a path relative to the service's folder, or whatever a package's own source map gives. */
export function stableName(path: string): string {
  if (path.startsWith(RUNTIME_SOURCE)) return path;
  const packages = path.lastIndexOf('node_modules/');
  if (packages >= 0) return path.slice(packages);
  return /^(?:\/|[a-z]:[\\/]|file:)/i.test(path) ? posix.basename(path.replaceAll('\\', '/')) : path;
}

/** esbuild writes each module's path in a comment, and as the name of its wrapper, on lines of their own. */
export function withStablePaths(code: string, inputs: readonly string[]): string {
  const moved = new Set(inputs.filter((path) => stableName(path) !== path));
  const line = /^(\/\/ )(.+)$|^( {2}(?:async )?")([^"\n]+)(?="\()/gm;
  return code.replace(line, (whole, ...groups: (string | undefined)[]) => {
    const path = groups[1] ?? groups[3] ?? '';
    return moved.has(path) ? `${groups[0] ?? groups[2] ?? ''}${stableName(path)}` : whole;
  });
}

/** A source map gives its sources as URLs. */
function unescaped(source: string): string {
  return source.replace(/(?:%[0-7][0-9a-f])|(?:%[89a-f][0-9a-f])+/gi, (escapes) =>
    Buffer.from(escapes.replaceAll('%', ''), 'hex').toString(),
  );
}

export function withStableSources(map: string): string {
  const parsed = JSON.parse(map) as { sources: string[] };
  return JSON.stringify({
    ...parsed,
    sources: parsed.sources.map((source) => stableName(unescaped(source))),
  });
}
