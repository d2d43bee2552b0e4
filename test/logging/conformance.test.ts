import { createMemoryStorage } from '../../src/logging/memory-storage.js';
import { MAX_RECORD_BYTES } from '../../src/logging/storage.js';
import { realDisk } from '../../src/platform/disk.js';
import { folder } from '../support/files.js';
import { MemoryDisk } from '../support/memory-disk.js';
import { describeStorage } from './conformance.js';
import { openData } from './support.js';

describeStorage('memory', {
  largeRecordBytes: 1_000_000,
  create() {
    const storage = createMemoryStorage();
    return () => Promise.resolve(storage);
  },
});

describeStorage('files on the real disk', {
  largeRecordBytes: MAX_RECORD_BYTES,
  create() {
    const directory = folder();
    return async () => (await openData(realDisk, { segmentBytes: 2000 }, directory)).storage;
  },
});

describeStorage('files on a disk with short transfers that loses power at each restart', {
  largeRecordBytes: 300_000,
  create() {
    const disk = new MemoryDisk();
    disk.maxTransfer = 30_001;
    return async () => {
      disk.losePower();
      return (await openData(disk, { segmentBytes: 1000 })).storage;
    };
  },
});
