import { replayGroup } from '../../src/group/replay.js';
import { openFileStorage } from '../../src/logging/file-storage.js';
import { realClock } from '../../src/platform/system.js';
import type Ledger from '../services/ledger.js';
import { inlineNode, InlineWorkers } from '../support/inline.js';
import { MemoryDisk } from '../support/memory-disk.js';
import { programAt } from '../support/world.js';

export const ledger = await programAt('test/services/ledger.ts');
export const ids = async (node, name = 'ledger') => (await node.group(name).entries()).map(({ id }) => id);
export const paths = (disk: MemoryDisk, ending: string) =>
  Object.keys(disk.files())
    .filter((path) => path.endsWith(ending))
    .sort();

export function damage(disk: MemoryDisk, path: string) {
  const bytes = disk.files()[path];
  bytes[bytes.length >> 1] ^= 1;
  disk.put(path, bytes);
}

export async function replay(disk: MemoryDisk, workers = new InlineWorkers()) {
  const storage = await openFileStorage(disk, '/data', { report: () => undefined, readOnly: true });
  return replayGroup(await storage.open('ledger'), { prelude: ledger.prelude, workers, clock: realClock });
}

/** A crashed node's disk, with this many checkpoints and a call after each. */
export async function diskWith(checkpoints: number) {
  const disk = new MemoryDisk();
  const node = await inlineNode({ ledger }, { disk });
  for (let n = 0; n <= checkpoints; n++) {
    if (n > 0) await node.domain.checkpoint('ledger');
    await node.group<Ledger>('ledger').add(`${n}`);
  }
  await node.crash();
  return disk;
}
