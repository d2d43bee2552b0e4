/** A node's options for a cluster. docs/clusters.md is their manual. */
import { isIP } from 'node:net';
import { badOption, refuseUnknown, wholeNumber } from '../../base/bad-option.js';
import { hostToBind, isLoopback, withoutBrackets } from '../../base/hosts.js';
import { quote } from '../../base/text.js';
import type { EtcdAccess, Pem } from '../../platform/etcd/access.js';
import { checkedCertificates, checkedKeyPair } from '../../platform/tls.js';

/** How to reach a cluster's data. */
export interface EtcdOptions {
  /** The members of etcd, the nearest first, such as `['https://10.0.0.1:2379', …]`. */
  readonly etcd: readonly (string | URL)[];
  /** Clusters that share an etcd each have a name. The default is `default`. */
  readonly domain?: string | undefined;
  /** PEM: the authority that etcd's certificate is checked against, and this node's own if etcd asks for one. */
  readonly etcdTls?: {
    readonly ca?: Pem | undefined;
    readonly cert?: Pem | undefined;
    readonly key?: Pem | undefined;
  };
  readonly etcdUser?: string | undefined;
  readonly etcdPassword?: string | undefined;
}

export interface ClusterOptions extends EtcdOptions {
  /** This node's name, which no other node of the cluster has. */
  readonly node: string;
  /** A group's members are spread over the zones. */
  readonly zone?: string | undefined;
  /** `HOST` or `HOST:PORT`, where it listens for other nodes. By default any port of the address that leads to etcd. */
  readonly peer?: string | undefined;
  /** The host by which other nodes reach that, if it is another. */
  readonly advertise?: string | undefined;
  /** PEM, for mutual TLS between the nodes. */
  readonly peerTls?: { readonly ca: Pem; readonly cert: Pem; readonly key: Pem } | undefined;
  /** How long another node may be silent before it counts as lost. The default is 1,500. */
  readonly peerTimeoutMs?: number | undefined;
  /** Has etcd compacted even if others use it too, and keeps this much of its history. */
  readonly etcdHistorySeconds?: number | undefined;
  /** A group whose log takes more of etcd than this refuses calls. The default is 1,024. */
  readonly etcdLogLimitMb?: number | undefined;
  /** Switches the cluster to this node's code, and with all other nodes stopped to its engine. */
  readonly upgrade?: boolean | undefined;
}

export interface EtcdSettings {
  readonly urls: readonly URL[];
  readonly access: EtcdAccess;
  readonly domain: string;
}

export interface ClusterSettings extends EtcdSettings {
  readonly name: string;
  readonly zone: string | null;
  readonly peer: { readonly host: string | undefined; readonly port: number };
  readonly advertise: string | undefined;
  readonly peerTls: { readonly ca: string; readonly cert: string; readonly key: string } | undefined;
  readonly peerTimeoutMs: number;
  readonly historyMs: number | undefined;
  readonly maxLogBytes: number;
  readonly isUpgrade: boolean;
}

export const CLUSTER_OPTIONS = [
  ...['etcd', 'domain', 'etcdTls', 'etcdUser', 'etcdPassword', 'etcdHistorySeconds', 'etcdLogLimitMb'],
  ...['node', 'zone', 'peer', 'advertise', 'peerTls', 'peerTimeoutMs', 'upgrade'],
];
/** Half of etcd's default quota. */
export const DEFAULT_LOG_LIMIT_MB = 1024;
export const DEFAULT_PEER_TIMEOUT_MS = 1500;

function labelOf(what: string, value: unknown): string {
  if (typeof value === 'string' && /^[\p{L}\p{N}_][\p{L}\p{N}_.-]{0,62}$/u.test(value.normalize()))
    return value.normalize();
  throw badOption(
    `${what} has 1 to 63 letters, digits, "_", "." and "-", and does not begin with "." or "-". So it can't be ${quote(String(value))}.`,
  );
}

function urlOf(given: unknown): URL {
  const text = String(given).trim();
  if (text.includes('@'))
    throw badOption(
      "An address of etcd can't hold credentials. Use --etcd-user, with --etcd-password-file or LOCKSTEP_ETCD_PASSWORD.",
    );
  const url = /^https?:\/\//i.test(text) && URL.canParse(text) ? new URL(text) : undefined;
  if (url && url.href === `${url.origin}/`) return url;
  throw badOption(
    `${quote(text)} is not an address of etcd, like http://127.0.0.1:2379 or https://etcd1.example:2379.`,
  );
}

function hostOf(what: string, text: unknown): string {
  const host = typeof text === 'string' ? withoutBrackets(text) : '';
  if (isIP(host) !== 0 || /^[\w.-]+$/.test(host)) return hostToBind(host);
  throw badOption(`${what} must be an IP address or a name, not ${quote(String(text))}.`);
}

function peerOf(peer: unknown): ClusterSettings['peer'] {
  if (peer === undefined) return { host: undefined, port: 0 };
  const [, host = peer, port = '0'] =
    /^(\[.*\]|[^:]*):(\d+)$/.exec(typeof peer === 'string' ? peer : '') ?? [];
  return {
    host: host === '' && port !== '0' ? undefined : hostOf('The host in --peer HOST:PORT', host),
    port: wholeNumber('The port for other nodes', Number(port), 0, 65_535),
  };
}

export const isWildcard = (host: string): boolean => host === '0.0.0.0' || host === '::';

export function etcdSettingsOf(options: EtcdOptions): EtcdSettings {
  const { etcd, domain = 'default', etcdTls = {}, etcdUser: user, etcdPassword: password } = options;
  if (!Array.isArray(etcd) || etcd.length === 0)
    throw badOption("cluster.etcd must be a list of addresses, such as ['http://127.0.0.1:2379'].");
  const urls = etcd.map(urlOf);
  refuseUnknown(etcdTls, ['ca', 'cert', 'key'], ' of etcdTls');
  const { ca, cert, key } = etcdTls;
  const plain = urls.find(({ protocol }) => protocol === 'http:');
  if (plain && (ca ?? cert ?? key) !== undefined)
    throw badOption(
      `Certificates for etcd are given, but ${plain.origin} would not use them. Write it with https://.`,
    );
  if ((cert === undefined) !== (key === undefined))
    throw badOption('The certificate for etcd and its key go together. Give both.');
  if (
    (user === undefined) !== (password === undefined) ||
    [user, password].some((each) => typeof (each ?? '') !== 'string')
  )
    throw badOption(
      '--etcd-user goes with a password, from --etcd-password-file or LOCKSTEP_ETCD_PASSWORD. Give both.',
    );
  const access = {
    ...{ user, password, ca: ca === undefined ? undefined : checkedCertificates("etcd's authority", ca) },
    ...(cert !== undefined && checkedKeyPair({ cert, key }, 'The etcd')),
  };
  return { urls, access, domain: labelOf("A domain's name", domain) };
}

function peerTlsOf(given: NonNullable<ClusterOptions['peerTls']>): ClusterSettings['peerTls'] {
  refuseUnknown(given, ['ca', 'cert', 'key'], ' of peerTls');
  if ([given.ca, given.cert, given.key].some((pem: unknown) => pem === undefined))
    throw badOption('TLS between nodes takes --peer-ca, --peer-cert and --peer-key together.');
  return { ca: checkedCertificates("The peers' authority", given.ca), ...checkedKeyPair(given, 'The peer') };
}

export function clusterSettingsOf(options: ClusterOptions): ClusterSettings {
  if (Object(options) !== options || Array.isArray(options))
    throw badOption("cluster must be like { etcd: ['http://127.0.0.1:2379'], node: 'a' }.");
  refuseUnknown(options, CLUSTER_OPTIONS, ' of cluster');
  const {
    node,
    zone,
    advertise,
    peerTls,
    peerTimeoutMs = DEFAULT_PEER_TIMEOUT_MS,
    etcdHistorySeconds: history,
  } = options;
  if ((node as unknown) === undefined)
    throw badOption('A node of a cluster needs a name of its own, such as --node a.');
  const settings = {
    ...etcdSettingsOf(options),
    name: labelOf("A node's name", node),
    zone: zone === undefined ? null : labelOf('A zone', zone),
    peer: peerOf(options.peer),
    advertise: advertise === undefined ? undefined : hostOf('--advertise', advertise),
    peerTls: peerTls && peerTlsOf(peerTls),
    peerTimeoutMs: wholeNumber('The time-out for other nodes', peerTimeoutMs, 60, 600_000),
    historyMs:
      history === undefined ? undefined : 1000 * wholeNumber("etcd's history", history, 0, 7 * 86_400),
    maxLogBytes:
      2 ** 20 * wholeNumber('The limit of a log in MiB', options.etcdLogLimitMb ?? DEFAULT_LOG_LIMIT_MB, 1),
    isUpgrade: options.upgrade === true,
  };
  if (isWildcard(settings.advertise ?? ''))
    throw badOption(`No node can be reached at ${settings.advertise ?? ''}. Advertise its own address.`);
  return settings;
}

export function warningsOf({ urls, peerTls }: ClusterSettings, peerHost: string): string[] {
  const plain = urls.find(({ protocol, hostname }) => protocol === 'http:' && !isLoopback(hostname));
  const unless = 'Unless that network is private, give';
  return [
    ...(plain
      ? [
          `The log and the cluster's secret travel to ${plain.origin} without TLS. ${unless} etcd TLS and credentials.`,
        ]
      : []),
    ...(peerTls || isLoopback(peerHost)
      ? []
      : [
          `Calls and code travel between nodes without TLS, on ${peerHost}. ${unless} --peer-ca, --peer-cert and --peer-key.`,
        ]),
  ];
}
