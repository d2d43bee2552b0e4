// `npm run cluster`: three members of etcd and three nodes on this machine. Other arguments go to `lockstep run`.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { setTimeout as sleep } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import { hasEtcd, INSTALL_ETCD, startEtcd } from './etcd.js';

const root = fileURLToPath(new URL('..', import.meta.url));
const folder = process.env.CLUSTER_DATA ?? join(root, '.lockstep-cluster');
const firstPort = Number(process.env.CLUSTER_PORT ?? 7400);
const given = process.argv.slice(2);
const args = given.some((arg) => /\.[cm]?[jt]s$/.test(arg))
  ? given
  : [join(root, 'examples/bank.ts'), ...given];
const RESTART_MS = 5000;

if (!hasEtcd()) {
  console.error(`A cluster needs etcd, which is not on PATH. ${INSTALL_ETCD}`);
  process.exit(1);
}
const places = [0, 1, 2].map((index) => ({ ports: [firstPort + 10 + index, firstPort + 20 + index] }));
const etcd = await startEtcd({ size: 3, places, folder }).catch((error) => {
  console.error(`Are the ports from ${firstPort + 10} to ${firstPort + 22} free? ${error.message}`);
  process.exit(1);
});
console.log(
  `etcd is on ${etcd.urls.join()}, as the processes ${etcd.members.map(({ child }) => child.pid).join(', ')}.`,
);

const stopping = new AbortController();
for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => stopping.abort());

/** Starts a node again that was killed, as a supervisor would. */
async function keepUp(name, index) {
  const urls = [...etcd.urls.slice(index), ...etcd.urls.slice(0, index)].join();
  const flags = [
    // A config file or a variable that is meant for one node would give all three its addresses.
    '--no-config',
    '--etcd',
    urls,
    '--node',
    name,
    '--port',
    String(firstPort + index),
    '--data',
    join(folder, name),
  ];
  while (!stopping.signal.aborted) {
    const child = spawn(process.execPath, [join(root, 'dist/cli/main.js'), 'run', ...args, ...flags], {
      cwd: process.env.INIT_CWD,
      stdio: ['ignore', 'pipe', 'pipe'],
    });
    const stop = () => child.kill();
    stopping.signal.addEventListener('abort', stop);
    for (const input of [child.stdout, child.stderr])
      createInterface({ input }).on('line', (line) => console.log('%s', `${name} | ${line}`));
    const [code] = await once(child, 'close');
    stopping.signal.removeEventListener('abort', stop);
    if (code) {
      process.exitCode = code;
      stopping.abort();
    }
    if (stopping.signal.aborted) return;
    console.log(`${name} has ended, and is started again in ${RESTART_MS / 1000} s.`);
    await sleep(RESTART_MS, undefined, stopping).catch(() => undefined);
  }
}

await Promise.all(['a', 'b', 'c'].map(keepUp));
await etcd.stop();
