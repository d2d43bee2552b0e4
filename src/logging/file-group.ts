/** Opens one group's folder, for writing or for reading only. */
import { LockstepError } from '../base/errors.js';
import { BlobStores } from './blob-stores.js';
import { readOnlyRefusal } from './contract.js';
import { FileLog } from './file-log.js';
import { undoAndThrow } from './files.js';
import { type GroupFolder, holdsGroup } from './group-folder.js';
import { LogReader } from './log-reader.js';
import { repairLog, scanLog, spanOf, type TornTail } from './log-scan.js';
import { checkProgress, ProgressFile } from './progress.js';
import { type Snapshot, takeSnapshot } from './snapshot.js';
import { AppendError, type GroupStore } from './storage.js';

type Warn = (text: string) => void;

function describe({ path, offset, bytes, reason }: TornTail): string {
  return `${bytes} bytes at offset ${offset} of ${path}: ${reason}`;
}

export async function openForWriting(
  folder: GroupFolder,
  segmentBytes: number,
  warn: Warn,
): Promise<GroupStore> {
  let contents = await folder.survey();
  if (contents.isDiscarded) {
    await folder.discard(contents);
    contents = await folder.survey();
  }
  const scan = await scanLog(folder, contents);
  const { last } = new LogReader(folder, scan.segments);
  const reached = await checkProgress(folder.disk, folder.progressPath, last);
  const segments = await repairLog(folder, contents, scan);
  if (scan.torn) warn(`Cut a torn tail of ${describe(scan.torn)}. A crash leaves this of a write under way.`);

  const span = spanOf(segments);
  const file = await folder.disk.open(folder.segmentPath(span.newest), 'write');
  const log = new FileLog(folder, segments, file, segmentBytes);
  const progress = await ProgressFile.open(folder.disk, folder.progressPath, reached).catch(
    (error: unknown) => undoAndThrow(error, () => log.close()),
  );
  if (contents.spans.length === 0 && log.last > 0) {
    warn(
      `Made ${folder.spanPath(span)}, which was missing. The log holds positions ${log.first} to ${log.last}; ` +
        'a segment lost before or after those would not have been noticed.',
    );
  }
  const blobs = new BlobStores(folder, contents);
  return {
    location: folder.path,
    log,
    checkpoints: blobs.checkpoints,
    code: blobs.code,
    progress,
    async close() {
      const changes = blobs.close();
      await log.close().finally(() => Promise.all([changes, progress.close()]));
    },
  };
}

async function storeOf(snapshot: Snapshot, warn: Warn): Promise<GroupStore> {
  const { folder, contents } = snapshot;
  if (!holdsGroup(contents)) {
    throw new LockstepError('data-missing', `There is no group's data in ${folder.path}. Check the name.`);
  }
  const { segments, torn } = await scanLog(folder, contents);
  if (torn) warn(`Left out a torn tail of ${describe(torn)}. A write was interrupted, or is under way.`);
  const reader = new LogReader(folder, segments);
  const blobs = new BlobStores(folder, contents);
  return {
    location: folder.path,
    log: {
      first: reader.first,
      last: reader.last,
      read: (from) => reader.read(from),
      append: () => Promise.reject(new AppendError(readOnlyRefusal(folder.path).message, false, true)),
      trim: () => Promise.reject(readOnlyRefusal(folder.path)),
    },
    checkpoints: blobs.checkpoints,
    code: blobs.code,
    async close() {
      reader.isClosed = true;
      await blobs.close();
      await snapshot.release();
    },
  };
}

export async function openForReading(folder: GroupFolder, warn: Warn): Promise<GroupStore> {
  const snapshot = await takeSnapshot(folder);
  return storeOf(snapshot, warn).catch((error: unknown) => undoAndThrow(error, () => snapshot.release()));
}
