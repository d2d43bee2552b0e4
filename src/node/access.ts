/** Who can reach a node, and who is let in. docs/security.md is its manual. */
import { X509Certificate } from 'node:crypto';
import { isIP } from 'node:net';
import { badOption } from '../base/bad-option.js';
import { isLoopback, withBrackets, withoutBrackets } from '../base/hosts.js';
import { listOf, quote } from '../base/text.js';
import { checkedCertificates, checkedKeyPair, type KeyPair } from '../platform/tls.js';
import { Keyring, tokensOf } from '../protocol/keyring.js';
import { schemeOf } from '../protocol/protocol.js';

export { checkedCertificates };

export interface AccessOptions {
  /** Where `port` listens: an IP address or a name. The default is loopback, and any other needs `token`. */
  readonly host?: string;
  /** What callers must send. Several may be valid together: give a list, or one a line. */
  readonly token?: string | readonly string[];
  /** The same for /admin. It is good for calls too. */
  readonly adminToken?: string | readonly string[];
  /** PEM. It makes `port` serve HTTPS, and is needed for `https://` and `tls://` in `listen`. */
  readonly tls?: { readonly cert: string | Uint8Array; readonly key: string | Uint8Array };
}

export const ACCESS_OPTIONS = ['host', 'token', 'adminToken', 'tls'];

export interface Access {
  /** As a URL takes it. */
  readonly host: string;
  /** Undefined if the node has no token. */
  readonly keyring: Keyring | undefined;
  readonly tls: KeyPair | undefined;
}

/** An address to listen on. Nothing is known of how a plug-in's protocol uses its own. */
export interface Door {
  readonly address: URL;
  readonly isBuiltIn: boolean;
}

function hostOf(host: unknown): string {
  const isUsable = (text: string): boolean =>
    (isIP(withoutBrackets(text)) === 6 || /^[\p{L}\p{N}_.-]+$/u.test(text)) &&
    URL.canParse(`http://${withBrackets(text)}`);
  if (typeof host === 'string' && isUsable(host)) return withBrackets(host);
  throw badOption(
    `The host must be an IP address or a name, such as 0.0.0.0 or ::, with no scheme or port. ${quote(String(host))} is not.`,
  );
}

function keyPairOf(tls: unknown): KeyPair {
  const { cert, key, ...others } = Object(tls) as Record<string, unknown>;
  // To ignore one such as `ca` would leave its giver believing that clients are verified.
  if (cert === undefined || key === undefined || Object.keys(others).length > 0)
    throw badOption('tls must be { cert, key }, each PEM as text or bytes, and nothing else.');
  return checkedKeyPair({ cert, key });
}

export function accessOf({ host, token, adminToken, tls }: AccessOptions): Access {
  const [callers, admins] = [tokensOf("The callers' token", token), tokensOf('The admin token', adminToken)];
  return {
    host: hostOf(host ?? 'localhost'),
    keyring: callers.length + admins.length === 0 ? undefined : new Keyring(callers, admins),
    tls: tls === undefined ? undefined : keyPairOf(tls),
  };
}

/** The one that a command sends. A node's own file will do, with the several that it has during a rotation. */
export function firstToken(text: string | undefined): string | undefined {
  return tokensOf('The token', text)[0];
}

/** A plug-in's address may have a host that is none, as `memory://bank` has. */
function isExposed({ address: { hostname, port }, isBuiltIn }: Door): boolean {
  if (hostname === '' || isLoopback(hostname)) return false;
  return isBuiltIn || port !== '' || isIP(withoutBrackets(hostname)) !== 0;
}

const isSecure = ({ address }: Door): boolean => ['https', 'tls'].includes(schemeOf(address));
const nameOf = ({ address }: Door): string => `${address.protocol}//${address.host}`;

export function refuseUnsafe(doors: readonly Door[], { keyring, tls }: Access): void {
  const exposed = doors.find(isExposed);
  if (exposed && keyring?.guardsCalls !== true)
    throw badOption(
      `Without a callers' token a node listens only on loopback, which ${nameOf(exposed)} is not. Give it one with --token-file, LOCKSTEP_TOKEN or the option token. To make one: openssl rand -hex 32`,
    );
  const secure = doors.find((door) => door.isBuiltIn && isSecure(door));
  if (secure && tls === undefined)
    throw badOption(
      `${nameOf(secure)} needs a certificate: give --tls-cert and --tls-key, or the option tls.`,
    );
  if (tls && doors.length > 0 && secure === undefined)
    throw badOption(
      'No listener would use tls. Give a port, or an address with https:// or tls:// in listen.',
    );
}

export function warningsOf(doors: readonly Door[], { tls }: Access): string[] {
  const warnings: string[] = [];
  const plain = doors.filter((door) => door.isBuiltIn && isExposed(door) && !isSecure(door));
  if (plain.length > 0)
    warnings.push(
      `Tokens and calls travel beyond loopback without TLS, on ${listOf(plain.map(nameOf))}. Unless that network is private, give --tls-cert and --tls-key, and use https:// or tls://.`,
    );
  // It is no reason to keep a node down: its other listeners work.
  const validTo = tls && doors.length > 0 ? new X509Certificate(tls.cert).validTo : undefined;
  if (validTo !== undefined && Date.parse(validTo) < Date.now())
    warnings.push(`The TLS certificate expired on ${validTo}, so clients will refuse it.`);
  return warnings;
}

/** Tells whether a Host header names what the certificate is for. */
export function namesOf({ cert }: KeyPair): (host: string) => boolean {
  const certificate = new X509Certificate(cert);
  return (host) => {
    const name = /^([\w.-]+)(?::\d+)?$/.exec(host)?.[1];
    return name !== undefined && certificate.checkHost(name) !== undefined;
  };
}
