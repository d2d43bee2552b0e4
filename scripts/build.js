// Installs the dependencies if they are missing, then compiles src into dist if dist is out of date.
// Until then it imports only Node's own modules, because it runs on a fresh clone.
import { execFileSync, execSync } from 'node:child_process';
import { createHash } from 'node:crypto';
import { chmodSync, existsSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';

const root = fileURLToPath(new URL('..', import.meta.url));
const compiler = join(root, 'node_modules/typescript/bin/tsc');
const command = join(root, 'dist/cli/main.js');
// Progress goes to standard error: `npm pack` prints its result on standard output.
const options = { cwd: root, stdio: ['ignore', 2, 2] };

function filesIn(folder) {
  return readdirSync(join(root, folder), { recursive: true })
    .map((name) => join(folder, name))
    .sort();
}

function digestOf(names) {
  const hash = createHash('sha256');
  for (const name of names) hash.update(name).update(readFileSync(join(root, name)));
  return hash.digest('hex');
}

/** Does the work unless its product is there, and was made from these very inputs. */
async function make(product, stampName, inputs, work) {
  const [stamp, digest] = [join(root, 'node_modules', stampName), digestOf(inputs)];
  if (existsSync(product) && existsSync(stamp) && readFileSync(stamp, 'utf8') === digest) return;
  rmSync(stamp, { force: true });
  await work();
  writeFileSync(stamp, digest);
}

try {
  if (!existsSync(compiler)) {
    execSync('npm ci --include=dev --ignore-scripts --global=false --dry-run=false', options);
  }
  const sources = filesIn('src').filter((name) => name.endsWith('.ts'));
  await make(command, '.lockstep-build', ['tsconfig.json', 'package.json', ...sources], async () => {
    rmSync(join(root, 'dist'), { recursive: true, force: true });
    execFileSync(process.execPath, [compiler], options);
    execFileSync(process.execPath, [compiler, '--project', 'src/dashboard'], options);
    await (await import('../dist/realm/bundle/prelude.js')).storePrelude();
    await (await import('./join.js')).joinThreadEntries(root);
    chmodSync(command, 0o755);
  });
  // Apart, so that a change to its style sheet needs no compiler.
  await make(join(root, 'dist/web/index.html'), '.lockstep-dashboard', filesIn('src/dashboard'), async () =>
    (await import('./dashboard.js')).bundleDashboard(root),
  );
} catch (error) {
  console.error(`The build failed: ${error.message}`);
  process.exit(1);
}
