import type { Reply } from '../base/reply.js';
import { encodeBatch, type Entry, type TimedEntry } from '../logging/entries.js';
import type { Outgoing } from './outbox.js';

/** A call that a bootstrap made. A one-way call may have no reply yet. */
export interface BootstrapCall extends Pick<Outgoing, 'id' | 'group' | 'method' | 'args'> {
  reply: Reply | undefined;
}

/** Other entries only pass the time, because a call runs during a bootstrap only to end a deadlock between groups. */
function matters(entry: Entry): boolean {
  if (entry.kind === 'call') return entry.identity.kind === 'group' && entry.identity.ancestry.length > 0;
  return entry.kind === 'genesis' || entry.kind === 'reply' || entry.kind === 'probe';
}

/** All that it takes to run a bootstrap again. */
export class Bootstrap {
  thread = 0;
  /** Set once its operation has ended. */
  reply: Reply | undefined;
  readonly calls = new Map<number, BootstrapCall>();
  readonly #entries: TimedEntry[] = [];

  saw({ time, entry }: TimedEntry): void {
    this.#entries.push({ time, entry: matters(entry) ? entry : { kind: 'tick' } });
    const call = entry.kind === 'reply' && this.calls.get(entry.call);
    if (call) call.reply ??= entry.reply;
  }

  sent({ id, group, method, args }: Outgoing): void {
    this.calls.set(id, { id, group, method, args, reply: undefined });
  }

  /** The entries that it consumed, as a batch. Call this once. */
  close(): Uint8Array {
    return encodeBatch({ witnesses: [], entries: this.#entries.splice(0) });
  }
}
