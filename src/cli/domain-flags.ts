/** The flags of `lockstep run` for calls between domains. No message shows their values, which may be tokens by mistake. */
import type { DomainsOptions } from '../node/domains/options.js';
import { bad } from '../node/options.js';
import { readPem, readSecret } from './secrets.js';

const FLAG = 'domain-token-file';
const VARIABLE = 'LOCKSTEP_DOMAIN_TOKENS';

export const DOMAIN_FLAGS = {
  'allow-domains': { type: 'boolean' },
  [FLAG]: { type: 'string', multiple: true },
  'domain-ca': { type: 'string' },
} as const;

export const DOMAIN_HELP = `  --allow-domains             let the groups of other domains call this node's
  --domain-token-file NAME=FILE
                              the token for calls to GROUP@NAME; may be repeated
                              (or ${VARIABLE}="NAME=TOKEN NAME=TOKEN")
  --domain-ca FILE            the authority of other domains' certificates, as PEM`;

function pairsOf(texts: readonly string[], source: string, form: string): Map<string, string> {
  const pairs = new Map<string, string>();
  for (const text of texts) {
    const [, name, value] = /^([^=]+)=([^=].*)$/s.exec(text) ?? [];
    if (name === undefined || value === undefined)
      throw bad(`${source} takes ${form}, with the name of a domain.`);
    if (pairs.has(name)) throw bad(`${source} names one domain twice.`);
    pairs.set(name, value);
  }
  return pairs;
}

export function domainOptionsOf(values: {
  readonly 'allow-domains'?: boolean;
  readonly [FLAG]?: readonly string[];
  readonly 'domain-ca'?: string;
}): DomainsOptions {
  const tokens = pairsOf(readSecret(FLAG, undefined, VARIABLE)?.split(/\s+/) ?? [], VARIABLE, 'NAME=TOKEN');
  for (const [name, file] of pairsOf(values[FLAG] ?? [], `--${FLAG}`, 'NAME=FILE'))
    tokens.set(name, readSecret(FLAG, file, VARIABLE) ?? '');
  return {
    allowDomains: values['allow-domains'],
    domainTokens: Object.fromEntries(tokens),
    domainCa: readPem('domain-ca', values['domain-ca']),
  };
}
