// PLACEHOLDER
import { createHash } from 'node:crypto';
import { basename, dirname, resolve } from 'node:path';
import { build } from 'esbuild';
import * as serviceApi from '../inside/service/index.js';
import type { Bundle } from './bundle.js';
import { exposeState } from './expose.js';

/** Throws a `LockstepError` (`bad-service`) that names the file, the line and the cause. */
export async function buildBundle(file: string): Promise<Bundle> {
  const path = resolve(file);
  const result = await build({
    stdin: {
      contents: `import service from ${JSON.stringify(`./${basename(path)}`)}; __lockstep.exported(service);`,
      resolveDir: dirname(path),
    },
    absWorkingDir: dirname(path),
    bundle: true,
    write: false,
    format: 'esm',
    target: 'node20',
    outfile: 'bundle.js',
    sourcemap: 'external',
    logLevel: 'silent',
    banner: { js: '(async function (__lockstep) {"use strict";' },
    footer: { js: '})' },
    plugins: [
      {
        name: 'service',
        setup(builder): void {
          builder.onResolve({ filter: /^lockstep\/service$/ }, () => ({
            path: 'service',
            namespace: 'lockstep',
          }));
          builder.onLoad({ filter: /./, namespace: 'lockstep' }, () => ({
            contents: `export const { ${Object.keys(serviceApi).join(', ')} } = __lockstep.service;`,
          }));
        },
      },
    ],
  });
  const [map, code] = result.outputFiles.map((output) => output.text) as [string, string];
  return {
    id: createHash('sha256').update(code).digest('hex'),
    entry: basename(path),
    ...exposeState(code, map),
  };
}
