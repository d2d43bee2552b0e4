import { execFileSync } from 'node:child_process';
import { fileURLToPath } from 'node:url';

/** Tests run what is in dist, so vitest brings it up to date however it is started. */
export default function build() {
  const script = fileURLToPath(new URL('../../scripts/build.js', import.meta.url));
  execFileSync(process.execPath, [script], { stdio: 'inherit' });
}
