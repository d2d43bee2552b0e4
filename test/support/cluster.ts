import { randomUUID } from 'node:crypto';
import { join } from 'node:path';
import { expect, onTestFinished } from 'vitest';
import { freePort } from '../../scripts/etcd.js';
import { connect } from '../../src/client.js';
import { startNode } from '../../src/index.js';
import type { NodeOptions } from '../../src/node/options.js';
import { folder } from './files.js';
import { CLI, http, launch } from './process.js';

type Etcd = { urls: string[] };

/** Each has a domain of its own, so that many can share an etcd. */
const newDomain = () => `test-${randomUUID().slice(0, 8)}`;

/** Nodes that are `lockstep run` processes. A node keeps its port and its folder when it is started again. */
export function processCluster(etcd: Etcd, args: string[], domain = newDomain()) {
  const root = folder();
  const nodes = new Map<string, { url: string; data: string; process: ReturnType<typeof launch> }>();
  const cluster = {
    domain,
    nodes,
    flags: ['--etcd', etcd.urls.join(), '--domain', domain],
    /** It does not wait for the node to serve. `own` takes the place of the cluster's arguments. */
    async launch(name: string, own = args, data = join(root, name)) {
      const port = nodes.has(name) ? new URL(nodes.get(name)!.url).port : String(await freePort());
      const process = launch([
        CLI,
        'run',
        ...own,
        ...cluster.flags,
        '--node',
        name,
        '--port',
        port,
        '--data',
        data,
      ]);
      nodes.set(name, { url: `http://127.0.0.1:${port}`, data, process });
      return process;
    },
    async start(...names: string[]) {
      await Promise.all(names.map(async (name) => (await cluster.launch(name)).printed(/(serving) on/)));
    },
    url: (name: string) => nodes.get(name)!.url,
    stop: (name: string, signal: NodeJS.Signals) => nodes.get(name)!.process.stop(signal),
    status: async (name: string) => (await http(`${cluster.url(name)}/admin/status`, { method: 'GET' })).json,
    client(options = {}) {
      const client = connect(
        [...nodes.values()].map(({ url }) => url),
        options,
      );
      onTestFinished(() => client.close());
      return client;
    },
  };
  return cluster;
}

type Options = Omit<NodeOptions, 'cluster'> & { cluster?: Partial<NodeOptions['cluster']> };

/** Nodes in this process, on real threads, sockets and disks. They are quicker to start, but can't be killed. */
export function embeddedCluster(etcd: Etcd, options: Options, domain = newDomain()) {
  const root = folder();
  const nodes = new Map<string, Awaited<ReturnType<typeof startNode>>>();
  const reports: { node: string; level: string; text: string }[] = [];
  const abort = new AbortController();
  const starts: Promise<unknown>[] = [];
  onTestFinished(async () => {
    abort.abort();
    await Promise.allSettled(starts);
    await Promise.all([...nodes.values()].map((node) => node.close()));
  });
  const cluster = {
    domain,
    nodes,
    reports,
    dataOf: (name: string) => join(root, name),
    async add(name: string, own: Partial<Options> = {}) {
      const starting = startNode({
        ...{ data: cluster.dataOf(name), signal: abort.signal, ...options, ...own },
        report: (report) => void reports.push({ node: name, ...report }),
        cluster: { etcd: etcd.urls, domain, node: name, ...options.cluster, ...own.cluster },
      }).then((node) => (nodes.set(name, node), node));
      starts.push(starting);
      return starting;
    },
    start: (...names: string[]) => Promise.all(names.map((name) => cluster.add(name))),
    async stop(name: string) {
      const node = nodes.get(name)!;
      nodes.delete(name);
      await node.close();
    },
    /** As its leader has it, which is never behind. */
    status(group: string) {
      const all = [...nodes].map(([name, node]) => ({ name, status: node.status().groups[group] }));
      return (all.find(({ name, status }) => status?.leader === name) ?? all[0]).status;
    },
    /** The nodes of its live members, sorted. */
    hostsOf: (group: string) =>
      (cluster.status(group)?.members ?? [])
        .flatMap(({ node, state }) => (state === 'live' ? node! : []))
        .sort(),
    placed: (group: string, names: string[]) => expect.poll(() => cluster.hostsOf(group)).toEqual(names),
  };
  return cluster;
}
