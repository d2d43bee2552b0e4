import { quote } from '../../base/text.js';
import { checkedCertificates } from '../../platform/tls.js';
import { DOMAIN_RULE, isDomainName } from '../../protocol/domains/wire.js';
import { tokensOf } from '../../protocol/keyring.js';
import { badOption } from '../../base/bad-option.js';

export interface DomainsOptions {
  /** Lets the groups of other domains call this node's. */
  readonly allowDomains?: boolean;
  /** For each domain that its groups call, by the name that they use: that domain's callers' token. */
  readonly domainTokens?: Readonly<Record<string, string>>;
  /** The authorities to trust for other domains in place of Node's own, as PEM. A token then travels only over TLS. */
  readonly domainCa?: string | Uint8Array;
}

export const DOMAINS_OPTIONS = ['allowDomains', 'domainTokens', 'domainCa'];

export interface DomainsSettings {
  readonly areAllowed: boolean;
  /** A function, so that printing the settings shows none. */
  readonly tokenOf: (domain: string) => string | undefined;
  readonly ca: string | undefined;
}

export function domainsOf({
  allowDomains = false,
  domainTokens = {},
  domainCa,
}: DomainsOptions): DomainsSettings {
  if (typeof allowDomains !== 'boolean') throw badOption('allowDomains must be true or false.');
  if (Object.prototype.toString.call(domainTokens) !== '[object Object]')
    throw badOption('domainTokens must be an object like { east: token }.');
  const tokens = new Map<string, string | undefined>();
  for (const [name, given] of Object.entries<unknown>(domainTokens)) {
    // The name is not shown, since it may be a token by mistake.
    if (!isDomainName(name))
      throw badOption(`A token is given for a name that no domain can have. ${DOMAIN_RULE}`);
    // The other domain's own file will do, with the several that it has during a rotation.
    tokens.set(name, tokensOf(`The token for the domain ${quote(name)}`, given ?? '')[0]);
  }
  return {
    areAllowed: allowDomains,
    tokenOf: (domain) => tokens.get(domain),
    ca: domainCa === undefined ? undefined : checkedCertificates("The other domains' authority", domainCa),
  };
}
