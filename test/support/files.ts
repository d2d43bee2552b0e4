import { mkdirSync, mkdtempSync, realpathSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { onTestFinished } from 'vitest';

export const ROOT = fileURLToPath(new URL('../..', import.meta.url));

/** A folder holding these files, removed when the test ends, or when `later` says. */
export function folder(
  files: Record<string, string | Uint8Array> = {},
  later: (cleanUp: () => void) => void = onTestFinished,
) {
  const path = realpathSync(mkdtempSync(join(tmpdir(), 'lockstep-test-')));
  later(() => {
    rmSync(path, { recursive: true, force: true });
  });
  for (const [name, content] of Object.entries(files)) {
    mkdirSync(dirname(join(path, name)), { recursive: true });
    writeFileSync(join(path, name), content);
  }
  return path;
}

/** The same, with this repository's packages importable from it. */
export function project(files: Record<string, string | Uint8Array>, later?: (cleanUp: () => void) => void) {
  const path = folder(files, later);
  symlinkSync(join(ROOT, 'node_modules'), join(path, 'node_modules'), 'junction');
  return path;
}
