import { resolve } from 'node:path';
import { CallError } from '../base/errors.js';
import { counted, listOf } from '../base/text.js';
import { printReport } from '../node/print.js';
import { ETCD_FLAGS, ETCD_HELP, etcdOptionsOf } from './cluster-flags.js';
import { operands, parseFlags, say, withVerbs } from './command.js';
import { Remote, REMOTE_FLAGS, REMOTE_HELP } from './remote.js';

const help = `lockstep cluster show
lockstep cluster export DIR
lockstep cluster import DIR --etcd URL,URL,...

\`show\` lists the nodes, as one of them hears them. \`export\` has a node write all groups, as they
stand at one moment, to a new data folder on its own host.

${REMOTE_HELP}

\`import\` moves the groups of a data folder into a cluster: that of a node on its own, which must be
stopped, or an export. The folder is marked, so that nothing runs on it again. It needs no node:

${ETCD_HELP}

Example:
  lockstep cluster import .lockstep --etcd http://10.0.0.1:2379,http://10.0.0.2:2379`;

function show(args: string[]): Promise<number> {
  const { values, positionals } = parseFlags(args, REMOTE_FLAGS);
  operands(positionals, 'cluster show');
  const node = new Remote(values);
  return node.attempt(async () => {
    const { cluster, groups } = await node.status();
    if (cluster === undefined) throw new CallError('conflict', 'That node is in no cluster.');
    const all = Object.values(groups);
    const lines = cluster.nodes.map(({ name, zone, state, isRelayed }) => {
      const led = all.filter(({ leader }) => leader === name).length;
      const members = all.flatMap((group) => group.members).filter((member) => member.node === name).length;
      const where = `${zone === null ? '' : ` in ${zone}`}${isRelayed ? ', heard through another node' : ''}`;
      return `  ${name}: ${state}${where}; leads ${counted(led, 'group')}, has ${counted(members, 'member')}`;
    });
    const title = `The domain ${cluster.domain}, as ${cluster.node} hears it. ${cluster.problem ?? ''}`;
    node.print(cluster, [title.trim(), ...lines].join('\n'));
  });
}

function exportTo(args: string[]): Promise<number> {
  const { values, positionals } = parseFlags(args, REMOTE_FLAGS);
  const folder = resolve(...operands(positionals, 'cluster export', 'DIR'));
  const node = new Remote(values);
  return node.attempt(async () => {
    const answer = await node.ask<{ exported: Record<string, number> }>('POST', 'export', { folder });
    const lines = Object.entries(answer.exported).map(
      ([name, position]) => `  ${name}: up to position ${position}`,
    );
    node.print(answer, [`Exported to ${folder}, on that node's host.`, ...lines].join('\n'));
  });
}

async function importFrom(args: string[]): Promise<number> {
  const { values, positionals } = parseFlags(args, ETCD_FLAGS);
  const [folder] = operands(positionals, 'cluster import', 'DIR');
  const { importFolder } = await import('../node/cluster/import.js');
  const names = await importFolder(folder, etcdOptionsOf(values), printReport);
  say(`Moved ${listOf(names)} into the cluster. Start its nodes with the same code as before.`);
  return 0;
}

export const clusterCommand = withVerbs('cluster', help, { show, export: exportTo, import: importFrom });
