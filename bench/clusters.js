import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import { freePort, startEtcd } from '../scripts/etcd.js';

const pathOf = (name) => fileURLToPath(new URL(name, import.meta.url));
const PATIENCE_MS = 60_000;

/** Resolves to the first result of `look` that is truthy. */
export async function until(what, look) {
  for (const deadline = performance.now() + PATIENCE_MS; performance.now() < deadline; await setTimeout(20)) {
    const result = await look();
    if (result) return result;
  }
  throw new Error(`Waited ${PATIENCE_MS} ms in vain for ${what}.`);
}

/** A `lockstep run` process, which keeps its port and its folder when it is started again. */
function nodeOf(args) {
  const node = {
    child: undefined,
    /** Resolves once it serves. */
    start() {
      const child = (node.child = spawn(
        process.execPath,
        [pathOf('../dist/cli/main.js'), 'run', '--no-config', ...args],
        {
          stdio: ['ignore', 'pipe', 'pipe'],
        },
      ));
      let output = '';
      return new Promise((resolve, reject) => {
        child.on('error', reject);
        child.on('exit', (code, signal) =>
          reject(new Error(`A node ended with ${code ?? signal}:\n${output}`)),
        );
        for (const stream of [child.stdout, child.stderr])
          stream.setEncoding('utf8').on('data', (text) => {
            output = (output + text).slice(-4000);
            if (output.includes('serving on')) resolve();
          });
      });
    },
    async kill(signal = 'SIGKILL') {
      const { child } = node;
      if (child?.exitCode === null && child.signalCode === null && child.kill(signal))
        await once(child, 'exit');
    },
  };
  return node;
}

/**
 * Gives `work` three hosts on loopback that serve these services. Each has a `name`, the `url` of its `node`, and a
 * `member` of `etcd`, which is the one that its node asks first. `flags` gives more for a node's `lockstep run`.
 */
export async function withCluster(names, work, flags = () => []) {
  // Beside this file, because the system's temporary folder may be in memory, where a sync costs nothing.
  const data = mkdtempSync(pathOf('.scratch-'));
  const hosts = [];
  let etcd;
  try {
    etcd = await startEtcd({ size: 3, folder: data });
    for (const [index, name] of ['a', 'b', 'c'].entries()) {
      const port = await freePort();
      const nearestFirst = [...etcd.urls.slice(index), ...etcd.urls.slice(0, index)];
      const node = nodeOf([
        ...names.map((service) => pathOf(`services/${service}.js`)),
        ...['--etcd', nearestFirst.join(), '--node', name, '--port', String(port)],
        ...['--data', join(data, name), ...flags(name)],
      ]);
      hosts.push({ name, url: `http://127.0.0.1:${port}`, node, member: etcd.members[index] });
    }
    await Promise.all(hosts.map(({ node }) => node.start()));
    const status = async (host = hosts[0]) => (await fetch(`${host.url}/admin/status`)).json();
    /** Waits until each group has a live member on every host, and resolves to the host that leads this one. */
    const leaderOf = (group) =>
      until('a live member on every host', async () => {
        const { groups } = await status();
        const isWhole = ({ members }) => members.filter(({ state }) => state === 'live').length === 3;
        return (
          Object.values(groups).every(isWhole) && hosts.find(({ name }) => name === groups[group].leader)
        );
      });
    return await work({ hosts, etcd, data, status, leaderOf });
  } finally {
    await Promise.all([...hosts.map(({ node }) => node.kill()), etcd?.stop()]);
    rmSync(data, { recursive: true });
  }
}
