import { LockstepError, messageOf } from '../base/errors.js';
import { groupNameOf } from '../base/identity.js';
import { deferred } from '../base/waiting.js';
import type { GroupStore } from '../logging/storage.js';
import { digestOf } from '../replica/checkpoint.js';
import type { Context } from './context.js';
import { Library } from './library.js';
import { Link, type Source } from './link.js';
import { noStart, readHistory, readStart, startsOf } from './recovery.js';
import { watchStillness } from './stillness.js';

export interface Replayed {
  /** The checkpoint that the replay began at, or 0. */
  readonly from: number;
  readonly through: number;
  /** How many recorded digests it reproduced, and the position of the last. */
  readonly digests: number;
  readonly checkedThrough: number;
  /** How many stored checkpoints it reproduced. */
  readonly checkpoints: number;
  /** The engine that wrote the last entries. */
  readonly engine: string | undefined;
  /** The id of the code that it ends under; undefined if the log ends before the bootstrap does. */
  readonly code: string | undefined;
}

/** A replay has stood still, at this position if that is known. Its replica is of no more use. */
export class Hung extends LockstepError {
  constructor(position: number | undefined, timeoutMs: number) {
    const what = position === undefined ? 'A start-up or a checkpoint' : `Position ${position}`;
    const advice = 'Raise --timeout, or find the loop with --break-at.';
    super('bad-service', `${what} ran for more than ${timeoutMs / 1000} s. ${advice}`);
  }
}

/**
 * Runs a group's log from its oldest start on one member, which gives nothing out. Throws a `LockstepError` unless
 * all the data is whole, no step takes longer than `timeoutMs`, and every recorded digest and stored checkpoint is reproduced.
 */
export async function replayGroup(
  store: GroupStore,
  world: Pick<Context, 'prelude' | 'workers' | 'clock'> & { readonly timeoutMs?: number | undefined },
  onProgress?: (position: number, last: number) => void,
): Promise<Replayed> {
  const from = startsOf(store).at(-1);
  if (from === undefined) throw noStart(store);
  const start = await readStart(store, from);
  const expected = new Map<number, string>();
  for (const position of store.checkpoints.positions.filter((each) => each !== from)) {
    const digest = digestOf(await store.checkpoints.read(position));
    if (position > from) expected.set(position, digest);
  }
  const history = await readHistory(store, start);
  const through = store.log.last;
  const result = {
    from,
    through,
    digests: 0,
    checkedThrough: 0,
    checkpoints: expected.size,
    engine: history?.engine,
    code: undefined as string | undefined,
  };
  if (history === undefined) return result;

  const source: Source = {
    log: store.log,
    checkAfter: 0,
    committed: () => through,
    released: () => through,
    checkpoint: () => from,
    isWanted: () => false,
    load: () => new Library(store, from, history).loadFor(start),
  };
  const ended = deferred<Error | undefined>();
  const link = new Link('replay', { name: groupNameOf(history.genesis.id), ...world }, source, {
    busied: () => undefined,
    message: (_, message) => {
      if (message.kind === 'failed') ended.resolve(new LockstepError(message.code, message.message));
      if (message.kind === 'captured' && expected.get(message.position) === message.digest)
        expected.delete(message.position);
      if (message.kind === 'ready') result.code = message.profile.code;
      if (message.kind === 'applied')
        Object.assign(result, { digests: message.checked, checkedThrough: message.checkedThrough });
    },
    progressed: () => {
      onProgress?.(link.applied, through);
      // A log may end in the middle of the bootstrap; a checkpoint has to be seen to be restored.
      if (from === 0 ? link.isCaughtUp : link.isLive) ended.resolve(undefined);
    },
    lost: (_, cause) => {
      ended.resolve(
        cause instanceof LockstepError ? cause : new LockstepError('bad-service', messageOf(cause)),
      );
    },
  });
  link.assume('follower', 0);
  const stopWatching = watchStillness(world.clock, link.pulse, (stillMs) => {
    const { timeoutMs = Infinity } = world;
    if (stillMs >= timeoutMs) ended.resolve(new Hung(link.pulse.place?.step.position, timeoutMs));
  });
  const error = await ended.promise;
  stopWatching();
  link.end();
  if (error) throw error;
  for (const position of expected.keys()) {
    throw new LockstepError('diverged', `The log does not reproduce the checkpoint at position ${position}.`);
  }
  return result;
}
