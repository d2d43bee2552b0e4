/** Copies a group from one back end to another. Positions stay as they are. */
import type { GroupStore, LogRecord } from '../logging/storage.js';
import { decodeCheckpoint } from '../replica/checkpoint.js';
import { newestStart, readHistory, readStart, startsOf } from './recovery.js';

const MAX_COUNT = 2 ** 32 - 1;
/** Records are appended together until they have this many bytes, since those that wait together share a sync. */
const TOGETHER_BYTES = 1024 * 1024;

/** `to` must be empty. A copy that `isWhole` has all that a replay can check, and any other begins at the newest checkpoint. */
export async function copyGroup(from: GroupStore, to: GroupStore, isWhole = false): Promise<void> {
  const start = isWhole
    ? await readStart(from, startsOf(from).at(-1) ?? 0)
    : await newestStart(from, () => undefined);
  const { position, checkpoint } = start;
  const codes = new Set((await readHistory(from, start))?.codes.keys());
  if (checkpoint) codes.add(decodeCheckpoint(checkpoint).header.code);
  for (const code of codes) await to.code.write(code, await from.code.read(code));
  let oldest: number | undefined;
  let [held, heldBytes] = [[] as LogRecord[], 0];
  const appendHeld = async (): Promise<void> => {
    await Promise.all(held.map(({ count, payload }) => to.log.append(count, payload)));
    [held, heldBytes] = [[], 0];
  };
  // At least one record, since a back end may keep its last whatever is trimmed.
  for await (const record of from.log.read(Math.max(1, Math.min(position + 1, from.log.last)))) {
    const { first, count, payload } = record;
    if (oldest === undefined) {
      oldest = first;
      // A log numbers its entries from 1. These stand in for those that came before, until they are trimmed.
      while (to.log.last + 1 < first)
        await to.log.append(Math.min(first - 1 - to.log.last, MAX_COUNT), new Uint8Array());
      await to.log.trim(first);
    }
    // The last goes alone. Damage in a log's last append passes for a write that was cut short, and all of it is dropped.
    if (first + count > from.log.last) await appendHeld();
    held.push(record);
    if ((heldBytes += payload.length) >= TOGETHER_BYTES) await appendHeld();
  }
  await appendHeld();
  await to.log.trim(oldest ?? 1);
  if (checkpoint) await to.checkpoints.write(position, checkpoint);
  for (const later of isWhole ? from.checkpoints.positions.filter((each) => each > position) : [])
    await to.checkpoints.write(later, await from.checkpoints.read(later));
}
