/** For a service with `bootstrapReplies: 'callee'`: its stored checkpoints leave those replies with the groups that gave them. */
import { hash } from 'node:crypto';
import { LockstepError, messageOf } from '../base/errors.js';
import type { Reply } from '../base/reply.js';
import { decodeBatch, encodeBatch } from '../logging/entries.js';
import type { CodeStore, GroupStore } from '../logging/storage.js';
import {
  type Checkpoint,
  decodeCheckpoint,
  encodeCheckpoint,
  fromJsonBytes,
  toJsonBytes,
} from '../replica/checkpoint.js';

/** The place where a group keeps things by their hash; undefined if there is no such group. */
export type Keepers = (group: string) => Promise<CodeStore | undefined>;

const LEFT_OUT: Reply = '=';

function withReplies({ bootstrap }: Checkpoint, change: (call: number, reply: Reply) => Reply): Uint8Array {
  const entries = decodeBatch(bootstrap).entries.map(({ time, entry }) => ({
    time,
    entry: entry.kind === 'reply' ? { ...entry, reply: change(entry.call, entry.reply) } : entry,
  }));
  return encodeBatch({ witnesses: [], entries });
}

async function leaveOut(bytes: Uint8Array, keepers: Keepers): Promise<Uint8Array> {
  const checkpoint = decodeCheckpoint(bytes);
  const callees = new Map(checkpoint.header.callees);
  if (callees.size === 0) return bytes;
  const kept = new Map<string, { readonly keeper: CodeStore; readonly replies: Reply[] }>();
  for (const group of new Set(callees.values())) {
    const keeper = await keepers(group);
    if (keeper) kept.set(group, { keeper, replies: [] });
  }
  const bootstrap = withReplies(checkpoint, (call, reply) =>
    kept.get(callees.get(call) ?? '')?.replies.push(reply) ? LEFT_OUT : reply,
  );
  const retained: [string, string][] = [];
  for (const [group, { keeper, replies }] of kept) {
    const payload = toJsonBytes(replies);
    const id = hash('sha256', payload, 'hex');
    await keeper.write(id, payload);
    retained.push([group, id]);
  }
  return encodeCheckpoint({ ...checkpoint, bootstrap, header: { ...checkpoint.header, retained } });
}

async function putBack(bytes: Uint8Array, keepers: Keepers, location: string): Promise<Uint8Array> {
  const checkpoint = decodeCheckpoint(bytes);
  const { retained, ...header } = checkpoint.header;
  if (retained === undefined) return bytes;
  const kept = new Map<string, Reply[]>();
  for (const [group, id] of retained) {
    try {
      const keeper = await keepers(group);
      if (keeper === undefined) throw new Error('It has no data here.');
      kept.set(group, (fromJsonBytes(await keeper.read(id)) as Reply[]).reverse());
    } catch (cause) {
      throw new LockstepError(
        'data-missing',
        `${location} needs the replies that ${group} keeps for its bootstrap. ${messageOf(cause)}`,
        { cause },
      );
    }
  }
  const callees = new Map(header.callees);
  return encodeCheckpoint({
    ...checkpoint,
    header,
    bootstrap: withReplies(checkpoint, (call, reply) => kept.get(callees.get(call) ?? '')?.pop() ?? reply),
  });
}

/** Its checkpoints read back exactly as they were written. */
export function withRetainedReplies(store: GroupStore, keepers: Keepers): GroupStore {
  const { checkpoints, location } = store;
  return {
    ...store,
    checkpoints: {
      get positions() {
        return checkpoints.positions;
      },
      write: async (position, bytes) => checkpoints.write(position, await leaveOut(bytes, keepers)),
      read: async (position) => putBack(await checkpoints.read(position), keepers, location),
      remove: (position) => checkpoints.remove(position),
    },
  };
}
