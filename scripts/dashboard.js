// Makes the files that a node serves under /admin/. The compiler has checked their types.
import { rmSync } from 'node:fs';
import { join } from 'node:path';
import { build } from 'esbuild';

const FILES = ['dashboard.ts', 'dashboard.css', 'icon.svg', 'index.html'];

export async function bundleDashboard(root) {
  const outdir = join(root, 'dist/web');
  rmSync(outdir, { recursive: true, force: true });
  await build({
    entryPoints: FILES.map((name) => `src/dashboard/${name}`),
    loader: { '.html': 'copy', '.svg': 'copy' },
    ...{ outdir, absWorkingDir: root, bundle: true, format: 'esm', target: 'es2023', logLevel: 'error' },
  });
}
