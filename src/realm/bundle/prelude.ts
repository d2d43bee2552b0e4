import { fileURLToPath } from 'node:url';
import { build } from 'esbuild';
import { assert } from '../../base/assert.js';
import { withoutNeedlessNaming } from './names.js';

let prelude: Promise<string> | undefined;

/** The code in src/realm/inside as one script, built once a process. */
export function buildPrelude(): Promise<string> {
  prelude ??= build({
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
  }).then(({ outputFiles: [output] }) => {
    assert(output, 'esbuild writes the prelude');
    return withoutNeedlessNaming(output.text);
  });
  return prelude;
}
