import { existsSync } from 'node:fs';
import { readFile, writeFile } from 'node:fs/promises';
import { fileURLToPath } from 'node:url';
import { assert } from '../../base/assert.js';
import { build } from './compiler.js';
import { withoutNeedlessNaming } from './names.js';

const STORED = new URL('prelude.txt', import.meta.url);

let prelude: Promise<string> | undefined;

async function bundlePrelude(): Promise<string> {
  const {
    outputFiles: [output],
  } = await build({
    stdin: {
      contents: "export * from './kernel.js';",
      resolveDir: fileURLToPath(new URL('../inside', import.meta.url)),
    },
    bundle: true,
    write: false,
    format: 'iife',
    globalName: 'kernel',
    target: 'node20',
    keepNames: true,
    logLevel: 'silent',
    banner: { js: '(() => {"use strict";' },
    footer: { js: 'return kernel; })()' },
  });
  assert(output, 'esbuild writes the prelude');
  return withoutNeedlessNaming(output.text);
}

/** The package's build calls this, so that no start has to bundle the prelude. */
export async function storePrelude(): Promise<void> {
  await writeFile(STORED, await bundlePrelude());
}

/** The code in src/realm/inside as one script. Only code that runs from its source finds none stored. */
export function buildPrelude(): Promise<string> {
  return (prelude ??= existsSync(STORED) ? readFile(STORED, 'utf8') : bundlePrelude());
}
