import type { Entropy, Level } from '../base/environment.js';
import { LockstepError } from '../base/errors.js';
import { toHex } from '../base/text.js';
import type { Entry } from '../logging/entries.js';
import type { GroupStore } from '../logging/storage.js';
import type { Bundle } from '../realm/bundle/bundle.js';
import { SEED_BYTES } from '../realm/outside/random.js';
import { type History, newestStart, readBundle, readHistory, type Start, writeBundle } from './recovery.js';

export interface OpenRequest {
  readonly name: string;
  readonly store: GroupStore;
  /** Built from the service's file as it is now. */
  readonly bundle: Bundle;
  readonly engine: string;
  readonly trustReplay: boolean;
  readonly entropy: Entropy;
  readonly report: (level: Level, text: string) => void;
}

/** All that a group needs in order to run on its stored data. */
export interface Opened {
  readonly start: Start;
  /** Undefined for a new group. */
  readonly history: History | undefined;
  /** The code that the log was written under. */
  readonly bundle: Bundle;
  /** The first entry to append. */
  readonly entry: Entry;
}

/** Checks that this code, on this engine, may go on with the stored log. */
export async function openGroup(request: OpenRequest): Promise<Opened> {
  const { name, store, bundle, engine, entropy, report } = request;
  const start = await newestStart(store, (cause) =>
    report('warn', `Falling back to an earlier start. ${cause}`),
  );
  const history = await readHistory(store, start);
  if (history === undefined) {
    await writeBundle(store, bundle);
    const [id, seed] = [`${name}/${toHex(entropy.bytes(6))}`, toHex(entropy.bytes(SEED_BYTES))];
    return { start, history, bundle, entry: { kind: 'genesis', id, seed, code: bundle.id, engine } };
  }
  if (history.genesis.code !== bundle.id) {
    throw new LockstepError(
      'code-changed',
      `${bundle.entry}, or a file that it imports, has changed since the log in ${store.location} was written, ` +
        'and old entries must not be replayed under new code. Put the earlier code back, or start afresh: ' +
        'choose another data folder, or delete that one and lose its state.',
    );
  }
  // If another engine reproduces every output, nobody can tell that it didn't run the log in the first place.
  if (history.engine !== engine && !history.isSealed && !request.trustReplay) {
    throw new LockstepError(
      'engine-changed',
      `The last entries in ${store.location} ran on ${history.engine}, and no digest can show that they come ` +
        `out the same on ${engine}. Start once on the earlier Node and stop with SIGTERM, which records one; ` +
        'or pass --trust-replay to accept what this engine computes.',
    );
  }
  return { start, history, bundle: await readBundle(store, bundle.id), entry: { kind: 'restart', engine } };
}
