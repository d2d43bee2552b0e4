import { execFileSync, spawn, spawnSync } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { type AddressInfo, createServer } from 'node:net';
import { onTestFinished } from 'vitest';

/** Why this process can't make a network of its own. */
export function lackOfNamespaces(): string | undefined {
  if (process.platform !== 'linux') return 'network namespaces need Linux';
  if (process.getuid!() !== 0) return 'network namespaces need root';
  if (spawnSync('ip', ['-V']).status !== 0) return 'there is no ip on PATH (install iproute2)';
  if (spawnSync('nft', ['-v']).status !== 0) return 'there is no nft on PATH (install nftables)';
  const { status, stderr, error } = spawnSync('unshare', ['--net', 'nft', 'add table inet probe']);
  return status === 0 ? undefined : `no namespace with a firewall can be made: ${error?.message ?? stderr}`;
}

/** It acts when its input closes, which happens even if the test's process is killed. */
const JANITOR = `read -r _
for name; do
  for pid in $(ip netns pids "$name"); do kill -9 "$pid"; done
  ip netns delete "$name"
done`;

/** A listening socket stays in the namespace that made it, so this takes connections there and makes its own here. */
const RELAY = `const { connect } = require('node:net');
process.on('message', (target, server) => {
  server.on('connection', (near) => {
    const far = connect({ ...target, noDelay: true });
    near.setNoDelay().on('error', () => far.destroy()).pipe(far).on('error', () => near.destroy()).pipe(near);
  });
  process.send('ready');
});`;

/** Packets from one host to another are dropped: all of them, or those of connections to these ports. */
export interface Cut {
  from: string;
  to: string;
  ports?: number[];
}

/**
 * A namespace for each host, one for the clients, and one for the bridge between them. The machine's own gets no link,
 * route or rule. They are deleted when the test ends, with all that runs in them.
 */
export function ownNetwork(hosts: string[]) {
  const prefix = `lockstep-${process.pid}-${randomBytes(4).toString('hex')}`;
  const ends = [...hosts, 'clients'];
  const spaceOf = (name: string) => `${prefix}-${name}`;
  const spaces = [...ends, 'bridge'].map(spaceOf);
  const janitor = spawn('sh', ['-c', JANITOR, '-', ...spaces], {
    detached: true,
    stdio: ['pipe', 'ignore', 'ignore'],
  });
  const tidied = once(janitor, 'exit');
  onTestFinished(async () => {
    janitor.stdin.end();
    await tidied;
  });
  const within = (name: string) => ['ip', 'netns', 'exec', spaceOf(name)];
  const addressOf = (name: string) => `10.74.0.${ends.indexOf(name) + 1}`;
  const ip = (name: string, ...commands: string[]) =>
    execFileSync('ip', ['-netns', spaceOf(name), '-batch', '-'], { input: commands.join('\n') });

  for (const space of spaces) execFileSync('ip', ['netns', 'add', space]);
  ip('bridge', 'link add name switch type bridge', 'link set dev switch up');
  for (const name of ends) {
    ip(
      'bridge',
      `link add name to-${name} type veth peer name eth0 netns ${spaceOf(name)}`,
      `link set dev to-${name} master switch up`,
    );
    ip(name, `address add ${addressOf(name)}/24 dev eth0`, 'link set dev eth0 up', 'link set dev lo up');
  }

  return {
    within,
    addressOf,
    /** These take the place of all earlier cuts. Packets are dropped as they arrive, so their sender is told nothing. */
    cut(cuts: Cut[]) {
      for (const host of hosts) {
        const rules = cuts
          .filter(({ to }) => to === host)
          .map(
            ({ from, ports }) => `ip saddr ${addressOf(from)} ${ports ? `tcp dport { ${ports} }` : ''} drop`,
          );
        const input = [
          ...['table inet cuts', 'delete table inet cuts', 'table inet cuts {', 'chain input {'],
          ...['type filter hook input priority 0', ...rules, '}', '}', ''],
        ].join('\n');
        execFileSync('ip', [...within(host).slice(1), 'nft', input]);
      }
    },
    /** A URL on loopback, whose connections are made from the namespace `from` to that host and port. */
    async relay(from: string, host: string, port: number) {
      const server = createServer().listen(0, '127.0.0.1');
      await once(server, 'listening');
      const url = `http://127.0.0.1:${(server.address() as AddressInfo).port}`;
      const child = spawn('ip', [...within(from).slice(1), process.execPath, '-e', RELAY], {
        stdio: ['ignore', 'ignore', 'inherit', 'ipc'],
      });
      child.send({ host, port }, server);
      await once(child, 'message', { signal: AbortSignal.timeout(60_000) }).finally(() => server.close());
      return url;
    },
  };
}
