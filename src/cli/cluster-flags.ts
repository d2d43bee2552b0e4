/** The flags that say how to reach etcd, and those that make `lockstep run` a node of a cluster. */
import type { ClusterOptions, EtcdOptions } from '../node/cluster/options.js';
import { bad } from '../node/options.js';
import { numberFlag } from './command.js';
import { readPem, readSecret } from './secrets.js';

const TEXT = { type: 'string' } as const;

export const ETCD_FLAGS = {
  etcd: TEXT,
  domain: TEXT,
  'etcd-ca': TEXT,
  'etcd-cert': TEXT,
  'etcd-key': TEXT,
  'etcd-user': TEXT,
  'etcd-password-file': TEXT,
} as const;

export const CLUSTER_FLAGS = {
  ...ETCD_FLAGS,
  'etcd-history': TEXT,
  'etcd-log-limit': TEXT,
  node: TEXT,
  zone: TEXT,
  peer: TEXT,
  advertise: TEXT,
  'peer-ca': TEXT,
  'peer-cert': TEXT,
  'peer-key': TEXT,
  'peer-timeout': TEXT,
  upgrade: { type: 'boolean' },
} as const;

export const ETCD_HELP = `  --etcd URL,URL,...          the members of etcd, the nearest first
  --domain NAME               tells clusters apart that share an etcd (default)
  --etcd-ca FILE              the authority of etcd's certificate, as PEM
  --etcd-cert FILE            this node's certificate for etcd, with --etcd-key FILE
  --etcd-user NAME            with --etcd-password-file FILE (or LOCKSTEP_ETCD_PASSWORD)`;

export const CLUSTER_HELP = `${ETCD_HELP}
  --etcd-history SECONDS      compact etcd even if others use it, and keep this much
  --etcd-log-limit MIB        a group whose log takes more of etcd refuses calls (1024)
  --node NAME                 this node's name, which no other has
  --zone NAME                 members are spread over the zones
  --peer HOST:PORT            where it listens for other nodes; either part may be left
                              out (any port of the address that leads to etcd)
  --advertise HOST            by which other nodes reach that, if it is another
  --peer-ca FILE              mutual TLS between nodes, with --peer-cert FILE and
                              --peer-key FILE
  --peer-timeout MS           how long another node may be silent (1500)
  --upgrade                   switch the cluster to this node's code; with all other
                              nodes stopped, also to its version of Node`;

type Values<Flags> = { readonly [Name in keyof Flags]?: Flags[Name] extends typeof TEXT ? string : boolean };

export function etcdOptionsOf(values: Values<typeof ETCD_FLAGS>): EtcdOptions {
  if (values.etcd === undefined) throw bad('Name the members of etcd, as in --etcd http://127.0.0.1:2379.');
  const pem = (flag: 'etcd-ca' | 'etcd-cert' | 'etcd-key'): string | undefined => readPem(flag, values[flag]);
  return {
    etcd: values.etcd.replace(/,\s*$/, '').split(','),
    domain: values.domain,
    etcdTls: { ca: pem('etcd-ca'), cert: pem('etcd-cert'), key: pem('etcd-key') },
    etcdUser: values['etcd-user'],
    etcdPassword: readSecret('etcd-password-file', values['etcd-password-file'], 'LOCKSTEP_ETCD_PASSWORD'),
  };
}

/** Undefined for a node on its own. */
export function clusterOptionsOf(values: Values<typeof CLUSTER_FLAGS>): ClusterOptions | undefined {
  const given = (Object.keys(CLUSTER_FLAGS) as (keyof typeof CLUSTER_FLAGS)[]).find(
    (flag) => values[flag] !== undefined,
  );
  if (given === undefined) return undefined;
  if (values.etcd === undefined) throw bad(`--${given} is for a node of a cluster, so give --etcd too.`);
  const [ca, cert, key] = (['peer-ca', 'peer-cert', 'peer-key'] as const).map((flag) =>
    readPem(flag, values[flag]),
  );
  const { node, zone, peer, advertise, upgrade } = values;
  // What is missing is named with the other options.
  return {
    ...{ ...etcdOptionsOf(values), node, zone, peer, advertise, upgrade },
    peerTls: (ca ?? cert ?? key) === undefined ? undefined : { ca, cert, key },
    peerTimeoutMs: numberFlag('peer-timeout', values['peer-timeout']),
    etcdLogLimitMb: numberFlag('etcd-log-limit', values['etcd-log-limit']),
    etcdHistorySeconds: numberFlag('etcd-history', values['etcd-history']),
  } as ClusterOptions;
}
