import { execFileSync } from 'node:child_process';
import { fileURLToPath } from 'node:url';
import { hasEtcd, INSTALL_ETCD } from '../../scripts/etcd.js';

/** Tests run what is in dist, so vitest brings it up to date however it is started. */
export default function build() {
  const script = fileURLToPath(new URL('../../scripts/build.js', import.meta.url));
  execFileSync(process.execPath, [script], { stdio: 'inherit' });
  if (hasEtcd()) return undefined;
  const lack = `There is no etcd on PATH. ${INSTALL_ETCD}`;
  if (process.env.REQUIRE_ETCD) throw new Error(lack);
  return () => console.warn(`\nSKIPPED: the tests in test/cluster that need a real etcd. ${lack}\n`);
}
