/** The flags that say how to reach etcd, for a command that needs no node. */
import { badOption } from '../base/bad-option.js';
import type { EtcdOptions } from '../node/cluster/options.js';
import { choose, treeOf } from './config/choose.js';
import { OPTIONS } from './config/schema.js';
import { helpFor } from './config/show.js';
import { flagsOf, fromFlags, fromSecretVariables } from './config/text.js';

const ETCD = OPTIONS.filter(({ section }) => section === 'etcd');

export const ETCD_FLAGS = flagsOf(ETCD);
export const ETCD_HELP = helpFor('etcd');

export function etcdOptionsOf(values: Readonly<Record<string, unknown>>): EtcdOptions {
  if (values.etcd === undefined)
    throw badOption('Name the members of etcd, as in --etcd http://127.0.0.1:2379.');
  return treeOf(choose([...fromFlags(ETCD, values), ...fromSecretVariables(ETCD, process.env)]))
    .cluster as EtcdOptions;
}
