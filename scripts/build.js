// Installs the dependencies if they are missing, then compiles src into dist if dist is out of date.
// Until then it imports only Node's own modules, because it runs on a fresh clone.
import { execFileSync, execSync } from 'node:child_process';
import { createHash } from 'node:crypto';
import { chmodSync, existsSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';

const root = fileURLToPath(new URL('..', import.meta.url));
const compiler = join(root, 'node_modules/typescript/bin/tsc');
const stamp = join(root, 'node_modules/.lockstep-build');
const command = join(root, 'dist/cli/main.js');
// Progress goes to standard error: `npm pack` prints its result on standard output.
const options = { cwd: root, stdio: ['ignore', 2, 2] };

function inputsDigest() {
  const sources = readdirSync(join(root, 'src'), { recursive: true })
    .filter((name) => name.endsWith('.ts'))
    .map((name) => join('src', name));
  const hash = createHash('sha256');
  for (const name of ['tsconfig.json', 'package.json', ...sources.sort()]) {
    hash.update(name).update(readFileSync(join(root, name)));
  }
  return hash.digest('hex');
}

try {
  if (!existsSync(compiler)) {
    execSync('npm ci --include=dev --ignore-scripts --global=false --dry-run=false', options);
  }
  const digest = inputsDigest();
  if (!existsSync(command) || !existsSync(stamp) || readFileSync(stamp, 'utf8') !== digest) {
    rmSync(stamp, { force: true });
    rmSync(join(root, 'dist'), { recursive: true, force: true });
    execFileSync(process.execPath, [compiler], options);
    await (await import('../dist/realm/bundle/prelude.js')).storePrelude();
    await (await import('./join.js')).joinThreadEntries(root);
    chmodSync(command, 0o755);
    writeFileSync(stamp, digest);
  }
} catch (error) {
  console.error(`The build failed: ${error.message}`);
  process.exit(1);
}
