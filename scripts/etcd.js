// Starts members of etcd on this machine, for `npm run cluster`, the tests and the benchmark.
import { spawn, spawnSync } from 'node:child_process';
import { randomInt } from 'node:crypto';
import { once } from 'node:events';
import { mkdtempSync, rmSync } from 'node:fs';
import { createServer } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';

const START_TIMEOUT_MS = 60_000;
export const INSTALL_ETCD = 'Install it, on Debian or Ubuntu with `apt-get install etcd-server`.';

export function hasEtcd() {
  return spawnSync('etcd', ['--version'], { stdio: 'ignore' }).status === 0;
}

const given = new Set();

/** Below the range that the kernel picks from, so that no connection takes it while its process restarts. */
export async function freePort() {
  for (let tries = 0; tries < 1000; tries++) {
    const port = randomInt(10_000, 32_000);
    if (given.has(port)) continue;
    const server = createServer();
    const isFree = await once(server.listen(port, '127.0.0.1'), 'listening').then(Boolean, () => false);
    if (!isFree) continue;
    await once(server.close(), 'close');
    given.add(port);
    return port;
  }
  throw new Error('No port is free.');
}

function memberOf(command) {
  const member = {
    child: undefined,
    /** Resolves once it serves, which takes a quorum. */
    start() {
      // Its own variables would clash with the flags.
      const env = Object.fromEntries(Object.entries(process.env).filter(([name]) => !/^ETCD_/.test(name)));
      const child = (member.child = spawn(command[0], command.slice(1), {
        env,
        stdio: ['ignore', 'ignore', 'pipe'],
      }));
      let output = '';
      return new Promise((resolve, reject) => {
        const fail = (what) => reject(new Error(`etcd ${what}:\n${output}`));
        const timer = setTimeout(() => fail('did not start in time'), START_TIMEOUT_MS).unref();
        child.on('error', reject).on('exit', (code, signal) => fail(`ended with ${code ?? signal}`));
        child.stderr.setEncoding('utf8').on('data', (text) => {
          output = (output + text).slice(-4000);
          if (/serving (insecure )?client (requests|traffic)/.test(output)) resolve(clearTimeout(timer));
        });
      });
    },
    async kill(signal = 'SIGKILL') {
      const { child } = member;
      if (child?.exitCode === null && child.signalCode === null && child.kill(signal))
        await once(child, 'exit');
    },
  };
  return member;
}

/**
 * `places` gives each member's `host`, its `ports` for clients and peers, and a command to run it `within`. Without
 * `folder` the data lies in a temporary one, which `stop` deletes.
 */
export async function startEtcd({
  size = 1,
  flags = [],
  scheme = 'http',
  places = [],
  folder = undefined,
} = {}) {
  const data = folder ?? mkdtempSync(join(tmpdir(), 'lockstep-etcd-'));
  const plans = [];
  for (let index = 0; index < size; index++) {
    const {
      host = '127.0.0.1',
      within = [],
      ports = [await freePort(), await freePort()],
    } = places[index] ?? {};
    plans.push({
      name: `etcd${index + 1}`,
      within,
      url: `${scheme}://${host}:${ports[0]}`,
      peer: `http://${host}:${ports[1]}`,
    });
  }
  const members = plans.map(({ name, within, url, peer }) =>
    memberOf([
      ...[...within, 'etcd', '--name', name, '--data-dir', join(data, name), '--logger', 'zap'],
      ...['--listen-client-urls', url, '--advertise-client-urls', url],
      ...['--listen-peer-urls', peer, '--initial-advertise-peer-urls', peer],
      ...['--initial-cluster', plans.map((plan) => `${plan.name}=${plan.peer}`).join()],
      // A member that returns then forces no election. From 3.5 on it is the default.
      ...['--pre-vote', ...flags],
    ]),
  );
  const urls = plans.map(({ url }) => url);
  const stop = async () => {
    await Promise.all(members.map((member) => member.kill()));
    if (folder === undefined) rmSync(data, { recursive: true, force: true });
  };
  /** One of a member's Prometheus figures; NaN if it is down. */
  const metric = async (index, name) => {
    const asked = fetch(`${urls[index]}/metrics`, { signal: AbortSignal.timeout(2000) });
    const text = await asked.then((response) => response.text()).catch(() => '');
    return Number(new RegExp(`^${name} (\\S+)$`, 'm').exec(text)?.[1]);
  };
  /** The index of etcd's own leader, or -1. */
  const leader = async () =>
    (await Promise.all(urls.map((_, index) => metric(index, 'etcd_server_is_leader')))).indexOf(1);
  await Promise.all(members.map((member) => member.start())).catch(async (error) => {
    await stop();
    throw error;
  });
  return { urls, members, metric, leader, stop };
}
