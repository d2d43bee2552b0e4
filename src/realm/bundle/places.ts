/**
 * Outside code is stored, and may run again after its project or Lockstep has moved. So it names files by marked
 * strings, which become real paths only as it is loaded.
 */
import { createRequire } from 'node:module';
import { relative, resolve, sep } from 'node:path';
import { pathToFileURL } from 'node:url';
import type { Spelling } from './for-node.js';

const MARKED = /"lockstep-(url|path|runtime|piscina):([^"]*)"/g;

/** A task gets `workerData` only from the copy of piscina that runs it, which is Lockstep's. */
export const OWN_PISCINA = { required: 'lockstep-piscina:path', imported: 'lockstep-piscina:url' };

export function spellingFrom(folder: string): Spelling {
  const from = (path: string): string => encodeURIComponent(relative(folder, path).split(sep).join('/'));
  return {
    url: (path) => `lockstep-url:${from(path)}`,
    path: (path) => `lockstep-path:${from(path)}`,
    runtime: (name) => `lockstep-runtime:${name}`,
  };
}

/** No line moves. */
export function placedIn(folder: string, code: string): string {
  const real = (kind: string, name: string): string => {
    if (kind === 'runtime') return new URL(`../../${name}.js`, import.meta.url).href;
    if (kind === 'piscina')
      return name === 'url' ? import.meta.resolve(kind) : createRequire(import.meta.url).resolve(kind);
    const path = resolve(folder, decodeURIComponent(name));
    return kind === 'url' ? pathToFileURL(path).href : path;
  };
  return code.replace(MARKED, (_, kind: string, name: string) => JSON.stringify(real(kind, name)));
}
