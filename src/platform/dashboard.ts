import { readFile } from 'node:fs/promises';

/** scripts/dashboard.js puts them there. */
export function readDashboardFile(name: string): Promise<Uint8Array> {
  return readFile(new URL(`../web/${name}`, import.meta.url));
}
