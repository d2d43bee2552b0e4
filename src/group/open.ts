import type { Entropy, Level } from '../base/environment.js';
import { LockstepError } from '../base/errors.js';
import { type Configuration, type Layer, UNCONFIGURED } from '../base/properties.js';
import { toHex } from '../base/text.js';
import type { Entry } from '../logging/entries.js';
import type { GroupStore } from '../logging/storage.js';
import type { Bundle } from '../realm/bundle/bundle.js';
import { SEED_BYTES } from '../realm/outside/random.js';
import { Library } from './library.js';
import { type History, newestStart, readHistory, type Start } from './recovery.js';

export interface OpenRequest {
  readonly name: string;
  readonly store: GroupStore;
  /** Built from the service's file as it is now, and the properties that come with it. Without, the stored ones stay. */
  readonly given:
    { readonly bundle: Bundle; readonly creation: Layer; readonly isCreated?: true } | undefined;
  /** It is to run even with nothing given. */
  readonly isWanted?: true;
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
  readonly library: Library;
  readonly configuration: Configuration;
  /** The code to serve, to which the group is upgraded if its log ends under other code. */
  readonly bundle: Bundle | undefined;
  /** The first entries to append. */
  readonly entries: readonly Entry[];
}

/** Checks that this engine may go on with the stored log. Undefined if nothing is given, and the group does not run by itself. */
export async function openGroup(request: OpenRequest): Promise<Opened | undefined> {
  const { name, store, given, engine, entropy, report } = request;
  const start = await newestStart(store, (cause) =>
    report('warn', `Falling back to an earlier start. ${cause}`),
  );
  const history = await readHistory(store, start);
  const stored = history?.configuration ?? UNCONFIGURED;
  if (given === undefined && !stored.isCreated && !request.isWanted) return undefined;
  const configuration = given
    ? { creation: given.creation, live: stored.live, isCreated: given.isCreated }
    : stored;
  const changes: Entry[] =
    JSON.stringify(configuration) === JSON.stringify(stored) ? [] : [{ kind: 'configure', configuration }];
  const library = new Library(store, start.position, history);
  const opened = { start, history, library, configuration, bundle: given?.bundle };
  if (given && history === undefined) {
    await library.add(given.bundle);
    library.named(given.bundle.id, 1);
    const [id, seed] = [`${name}/${toHex(entropy.bytes(6))}`, toHex(entropy.bytes(SEED_BYTES))];
    return { ...opened, entries: [{ kind: 'genesis', id, seed, code: given.bundle.id, engine }, ...changes] };
  }
  // If another engine reproduces every output, nobody can tell that it didn't run the log in the first place.
  if (history && history.engine !== engine && !history.isSealed && !request.trustReplay) {
    throw new LockstepError(
      'engine-changed',
      `The last entries in ${store.location} ran on ${history.engine}, and no digest can show that they come ` +
        `out the same on ${engine}. Start once on the earlier Node and stop with SIGTERM, which records one; ` +
        'or pass --trust-replay to accept what this engine computes.',
    );
  }
  for (const [property, value] of Object.entries(stored.live) as [keyof Layer, unknown][]) {
    const asked = given?.creation[property];
    if (asked !== undefined && asked !== value && property !== 'retention')
      report(
        'warn',
        `${property} stays ${String(value)}, as it was set on the running group. Unset that to use ${JSON.stringify(asked)}.`,
      );
  }
  return { ...opened, entries: [{ kind: 'restart', engine }, ...changes] };
}
