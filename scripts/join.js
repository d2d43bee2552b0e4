// Joins each thread's entry point with Lockstep's modules that it imports. One file loads in two thirds of the time.
import { readFile } from 'node:fs/promises';
import { dirname, join, relative, sep } from 'node:path';
import { build, transform } from 'esbuild';

const ENTRIES = ['dist/platform/member-thread.js', 'dist/realm/outside/crew/entry.js'];

/** Each module goes on finding other files from its own place. */
function ownPlaces(entry) {
  const load = async ({ path }) => {
    const place = JSON.stringify(relative(dirname(entry), path).replaceAll(sep, '/'));
    const text = await readFile(path, 'utf8');
    if (!text.includes('import.meta.url')) return undefined;
    const { code } = await transform(text, { define: { 'import.meta.url': 'ownUrl' } });
    return { contents: `const ownUrl = new URL(${place}, import.meta.url).href;\n${code}` };
  };
  return { name: 'own places', setup: (builder) => builder.onLoad({ filter: /\.js$/ }, load) };
}

export async function joinThreadEntries(root) {
  for (const entry of ENTRIES.map((name) => join(root, name))) {
    await build({
      ...{ entryPoints: [entry], outfile: entry, allowOverwrite: true, absWorkingDir: root },
      ...{ bundle: true, packages: 'external', platform: 'node', format: 'esm', logLevel: 'error' },
      plugins: [ownPlaces(entry)],
    });
  }
}
