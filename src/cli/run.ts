import { relative, resolve } from 'node:path';
import { STYLE_NAMES } from '../base/properties.js';
import { listOf } from '../base/text.js';
import { bad, filesOf, type NodeOptions } from '../node/options.js';
import { printable, printReport } from '../node/print.js';
import { type LockstepNode, startNode } from '../node/start.js';
import { upgradeOnSave } from '../node/watch.js';
import { CLUSTER_FLAGS, CLUSTER_HELP, clusterOptionsOf } from './cluster-flags.js';
import { type Command, numberFlag, parseFlags } from './command.js';
import { DOMAIN_FLAGS, DOMAIN_HELP, domainOptionsOf } from './domain-flags.js';
import { loadPlugins } from './plugins.js';
import { layerFrom } from './properties.js';
import { readPem, readSecret } from './secrets.js';

const SLOW_START_MS = 10_000;

const help = `lockstep run FILE... [options]

Serves each file's default export as a replicated group, named after the file.

  --data DIR                  where logs and checkpoints are kept (.lockstep)
  --port N                    the HTTP port; 0 takes any that is free (7400)
  --host ADDRESS              where that port listens (loopback); any other, such as
                              0.0.0.0, needs a callers' token
  --listen ADDRESS            serve there too, as tcp://127.0.0.1:7401,
                              tls://0.0.0.0:7401 or unix:///run/bank.sock; may be repeated
  --token-file FILE           the callers' tokens, one a line (or LOCKSTEP_TOKEN)
  --admin-token-file FILE     the tokens for /admin (or LOCKSTEP_ADMIN_TOKEN)
  --tls-cert FILE             a PEM certificate, with which --port serves HTTPS
  --tls-key FILE              its private key
  --plugin FILE               a module that exports protocols or interceptors;
                              may be repeated
  --allow-origin ORIGIN       let pages of this origin, such as http://localhost:5173,
                              make calls; may be repeated
  --replicas N                members of each group (3)
  --style STYLE               the replication style (active), one of
                              ${STYLE_NAMES.join(', ')}
  --checkpoint-every ENTRIES  log entries between automatic checkpoints (100000)
  --set NAME=VALUE            any other property, such as retention.keepMs=3600000;
                              may be repeated
  --watch                     upgrade a group when its file, or a local file that it
                              imports, is saved
  --trust-replay              start even if the log was written on another engine,
                              or does not reproduce its digests

For calls between domains:

${DOMAIN_HELP}

As one node of a cluster:

${CLUSTER_HELP}

Example:
  lockstep run bank.ts
  curl localhost:7400/call/bank/deposit --json '["ann", 500]'`;

const FLAGS = {
  data: { type: 'string', default: '.lockstep' },
  port: { type: 'string', default: '7400' },
  host: { type: 'string' },
  'token-file': { type: 'string' },
  'admin-token-file': { type: 'string' },
  'tls-cert': { type: 'string' },
  'tls-key': { type: 'string' },
  listen: { type: 'string', multiple: true },
  plugin: { type: 'string', multiple: true },
  'allow-origin': { type: 'string', multiple: true },
  replicas: { type: 'string' },
  style: { type: 'string' },
  'checkpoint-every': { type: 'string' },
  set: { type: 'string', multiple: true },
  watch: { type: 'boolean' },
  'trust-replay': { type: 'boolean' },
  ...DOMAIN_FLAGS,
  ...CLUSTER_FLAGS,
} as const;

function greet(node: LockstepNode, data: string): void {
  const { groups, cluster } = node.status();
  const lines = [
    `Lockstep is serving on ${node.url ?? ''}, as process ${process.pid}, with its data in ${relative('.', resolve(data)) || '.'}`,
    ...node.addresses.slice(1).map((address) => `  and on ${address}`),
    ...(cluster
      ? [
          `  It is the node ${cluster.node} of ${listOf(cluster.nodes.map(({ name }) => name))}, in the domain ${cluster.domain}`,
        ]
      : []),
  ];
  for (const [name, { members, style, position, methods, app }] of Object.entries(groups)) {
    const ids = members.map(({ id, node: host }) => (host === undefined ? id : `${id} (${host})`));
    lines.push(`  ${name}: ${style} on ${ids.join(', ')}, at position ${position}`);
    if (app) lines.push(`    ${node.url ?? ''}/app/${encodeURIComponent(name)}/ for its fetch()`);
    if (app && methods.every((method) => method === 'fetch')) continue;
    lines.push(
      `    POST /call/${encodeURIComponent(name)}/METHOD with a JSON array of arguments: ${listOf(methods)}`,
    );
  }
  console.log('%s', printable(lines.join('\n')));
}

function tlsOf(certFile: string | undefined, keyFile: string | undefined): NodeOptions['tls'] {
  const [cert, key] = [readPem('tls-cert', certFile), readPem('tls-key', keyFile)];
  if (cert !== undefined && key !== undefined) return { cert, key };
  if (cert === key) return undefined;
  throw bad('--tls-cert and --tls-key go together. Give both, even if they name the same file.');
}

async function run(args: string[], onServing: (url: string) => void): Promise<number> {
  const { values, positionals } = parseFlags(args, FLAGS);
  const properties = layerFrom(values.set ?? []);
  const flagged = {
    replicas: numberFlag('replicas', values.replicas),
    style: values.style as NodeOptions['style'],
    checkpointEvery: numberFlag('checkpoint-every', values['checkpoint-every']),
  };
  for (const [name, value] of Object.entries(flagged))
    if (value !== undefined && name in properties)
      throw bad(`${name} is given twice: by its flag and by --set.`);
  // Before any plugin is loaded, which could read the environment or hand it on.
  const access = {
    host: values.host,
    token: readSecret('token-file', values['token-file'], 'LOCKSTEP_TOKEN'),
    adminToken: readSecret('admin-token-file', values['admin-token-file'], 'LOCKSTEP_ADMIN_TOKEN'),
    tls: tlsOf(values['tls-cert'], values['tls-key']),
    ...domainOptionsOf(values),
  };
  const cluster = clusterOptionsOf(values);
  const plugins = await loadPlugins(values.plugin ?? []);
  const stop = new AbortController();
  const stopped = new Promise((resolve) => stop.signal.addEventListener('abort', resolve));
  for (const signal of ['SIGTERM', 'SIGINT']) process.on(signal, () => stop.abort());

  const slow = setTimeout(
    () => console.error('lockstep: Still starting. Once its port is open, GET /admin/status shows how far.'),
    SLOW_START_MS,
  );
  let node: LockstepNode;
  try {
    node = await startNode({
      services: positionals,
      data: values.data,
      port: numberFlag('port', values.port),
      listen: values.listen,
      allowOrigins: values['allow-origin'],
      ...access,
      cluster,
      ...plugins,
      ...flagged,
      ...properties,
      trustReplay: values['trust-replay'],
      signal: stop.signal,
    });
  } catch (error) {
    if (stop.signal.aborted) return 0;
    throw error;
  } finally {
    clearTimeout(slow);
  }
  const watched = values.watch ? [...filesOf(positionals)] : [];
  const watchers = await Promise.all(
    watched.map(([group, file]) => upgradeOnSave(node, group, file, printReport)),
  );
  greet(node, values.data);
  if (values.watch) console.log('%s', printable(`Watching ${listOf(positionals)}, with local imports.`));
  onServing(node.url ?? '');
  await stopped;
  console.log('lockstep: Stopping: finishing the calls under way.');
  await Promise.all([...watchers.map((stopWatching) => stopWatching()), node.close()]);
  return Object.values(node.status().groups).some(({ state }) => state === 'failed') ? 1 : 0;
}

export const runCommand: Command = { help, run };
