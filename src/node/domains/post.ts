/** A node's way out to the groups of other domains. docs/domains.md is its manual. */
import { assert } from '../../base/assert.js';
import type { Reporter } from '../../base/environment.js';
import { failure } from '../../base/reply.js';
import { quote } from '../../base/text.js';
import type { Post } from '../../group/courier.js';
import { realClock } from '../../platform/system.js';
import { DOMAIN_RULE, foreignNameOf } from '../../protocol/domains/wire.js';
import type { Settings } from '../options.js';
import { Destination } from './destination.js';
import type { Ask } from './finder.js';

export class ForeignPost {
  readonly #destinations = new Map<string, Destination>();

  constructor(
    private readonly settings: Pick<Settings, 'domains' | 'protocols'>,
    private readonly ask: Ask,
    private readonly report: Reporter,
  ) {}

  readonly post: Post = ({ group: name, entry, isRepeat }, onReply) => {
    const target = foreignNameOf(name);
    if (target === undefined) {
      onReply?.(failure('unknown-group', `${quote(name)} is not a name like bank@east. ${DOMAIN_RULE}`));
      return undefined;
    }
    const { group, domain } = target;
    if (entry.kind === 'probe') {
      this.#destinations.get(domain)?.probe(group, entry);
      return undefined;
    }
    assert(
      entry.kind === 'call' && entry.identity.kind === 'group' && onReply,
      'mail is a call from a group, or a probe',
    );
    return this.#destinationOf(domain).call(group, { ...entry, identity: entry.identity }, isRepeat, onReply);
  };

  /** After the groups have stopped. */
  close(): void {
    for (const destination of this.#destinations.values()) destination.close();
  }

  #destinationOf(name: string): Destination {
    const { domains, protocols } = this.settings;
    const destination =
      this.#destinations.get(name) ??
      new Destination(name, {
        ...{ token: domains.tokenOf(name), ca: domains.ca, protocols, clock: realClock, ask: this.ask },
        warn: (text) => this.report({ source: 'lockstep', level: 'warn', text }),
        // A service may make up any number of names.
        emptied: () => this.#destinations.delete(name),
      });
    this.#destinations.set(name, destination);
    return destination;
  }
}
