/** Certificates and keys, checked before they are used. No message holds any of their text. */
import { createPrivateKey, type KeyObject, X509Certificate } from 'node:crypto';
import { createSecureContext } from 'node:tls';
import { badOption } from '../base/bad-option.js';
import { messageOf } from '../base/errors.js';

const CERTIFICATES = /-----BEGIN CERTIFICATE-----[^-]*(?:-----END CERTIFICATE-----)?/g;

export interface KeyPair {
  /** The certificate, and then those that lead from it to its authority. */
  readonly cert: string;
  readonly key: string;
}

/** OpenSSL's message is a line of its error queue, and the one for a host with several addresses is empty. */
export function reasonOf(error: unknown): string {
  const { library, reason, code } = Object(error) as Record<string, unknown>;
  if (library !== undefined && typeof reason === 'string') return `TLS failed with "${reason}"`;
  return messageOf(error).trim() || String(code);
}

function textOf(name: string, pem: unknown): string {
  if (typeof pem === 'string') return pem.replaceAll('\uFEFF', '');
  if (pem instanceof Uint8Array) return textOf(name, new TextDecoder().decode(pem));
  throw badOption(`${name} must be PEM, as text or bytes.`);
}

/** Gives the PEM text. Node would take any text for a list of authorities, and then trust nobody. */
export function checkedCertificates(name: string, pem: unknown): string {
  const text = textOf(name, pem);
  const blocks = text.match(CERTIFICATES) ?? [];
  if (blocks.length === 0) {
    const found = text.includes('PRIVATE KEY-----') ? 'holds a private key, but' : 'holds';
    throw badOption(
      `${name} ${found} no certificate. It must be PEM, with a line "-----BEGIN CERTIFICATE-----".`,
    );
  }
  for (const [index, block] of blocks.entries()) {
    try {
      new X509Certificate(block);
    } catch {
      throw badOption(`${name} is damaged or cut short, in certificate ${index + 1} of ${blocks.length}.`);
    }
  }
  return text;
}

function privateKeyIn(name: string, text: string): KeyObject {
  if (!text.includes('PRIVATE KEY-----')) {
    const found = text.includes('CERTIFICATE-----') ? 'holds a certificate, but' : 'holds';
    throw badOption(`${name} ${found} no private key. It must be PEM.`);
  }
  if (/BEGIN ENCRYPTED|Proc-Type: 4,ENCRYPTED/.test(text))
    throw badOption(`${name} has a passphrase. Remove it with: openssl pkey -in OLD -out NEW`);
  try {
    return createPrivateKey(text);
  } catch {
    throw badOption(`${name} is damaged or cut short.`);
  }
}

/** `what` begins the messages, as in "The TLS key is damaged". */
export function checkedKeyPair(given: { cert?: unknown; key?: unknown }, what = 'The TLS'): KeyPair {
  const cert = checkedCertificates(`${what} certificate`, given.cert);
  const key = textOf(`${what} key`, given.key);
  if (!new X509Certificate(cert).checkPrivateKey(privateKeyIn(`${what} key`, key)))
    throw badOption(
      `${what} key does not belong to the certificate. In a chain, the node's own comes first.`,
    );
  try {
    createSecureContext({ cert, key });
  } catch (error) {
    throw badOption(`${what} certificate can't be used: ${reasonOf(error)}.`);
  }
  return { cert, key };
}
