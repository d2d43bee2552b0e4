/** What a checkpoint keeps of a parked call is only its position. The log may still have the rest. */
import type { Start } from '../../group/recovery.js';
import { decodeBatch } from '../../logging/entries.js';
import type { Log } from '../../logging/storage.js';
import { decodeCheckpoint, fromJsonBytes, type RuntimeSnapshot } from '../../replica/checkpoint.js';
import type { Call } from './player.js';

function parkedAt({ checkpoint }: Start): number[] {
  if (checkpoint === undefined) return [];
  const { parked } = fromJsonBytes(decodeCheckpoint(checkpoint).runtime) as RuntimeSnapshot;
  return parked.flatMap(([, positions]) => positions);
}

/** The calls that are parked at any of these starts, by position. */
export async function readParked(log: Log, starts: readonly Start[]): Promise<Map<number, Call>> {
  const wanted = new Set(starts.flatMap(parkedAt).filter((position) => position >= log.first));
  const calls = new Map<number, Call>();
  if (wanted.size === 0) return calls;
  for await (const { first, payload } of log.read([...wanted].reduce((a, b) => Math.min(a, b)))) {
    decodeBatch(payload).entries.forEach(({ entry }, index) => {
      if (wanted.delete(first + index) && entry.kind === 'call')
        calls.set(first + index, { method: entry.method, args: entry.args });
    });
    if (wanted.size === 0) break;
  }
  return calls;
}
