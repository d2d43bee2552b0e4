import type { Disk } from '../../src/base/disk.js';
import type { Report } from '../../src/base/environment.js';
import { type FileStorageOptions, openFileStorage } from '../../src/logging/file-storage.js';
import type { Log, LogRecord } from '../../src/logging/storage.js';
import { MemoryDisk, seeded } from '../support/memory-disk.js';

export const bytes = (text: string) => new TextEncoder().encode(text);
export const text = (payload: Uint8Array) => new TextDecoder().decode(payload);

/** The same bytes for the same arguments. */
export function noise(length: number, seed = length) {
  const chance = seeded(seed);
  const made = new Uint8Array(length);
  for (let at = 0; at < length; at++) made[at] = chance(256);
  return made;
}

export const same = (a: Uint8Array, b: Uint8Array) => Buffer.compare(a, b) === 0;

export async function recordsOf(log: Log, from = log.first) {
  const records: LogRecord[] = [];
  for await (const record of log.read(from)) records.push(record);
  return records;
}

export async function textsOf(log: Log, from = log.first) {
  return (await recordsOf(log, from)).map(({ payload }) => text(payload));
}

/** What a promise rejects with. */
export function failureOf(promise: Promise<unknown>) {
  return promise.then(
    () => Promise.reject(new Error('expected a failure')),
    (error: unknown) => error as Error & { code?: string; mayBeStored?: boolean; fatal?: boolean },
  );
}

export const segmentPath = (first: number) => `/data/bank/log/${String(first).padStart(16, '0')}.segment`;
export const checkpointPath = (position: number) =>
  `/data/bank/checkpoints/${String(position).padStart(16, '0')}.checkpoint`;

type Options = Omit<FileStorageOptions, 'report'>;

export async function openData(disk: Disk, options: Options = {}, directory = '/data') {
  const reports: Report[] = [];
  const storage = await openFileStorage(disk, directory, {
    ...options,
    report: (report) => reports.push(report),
  });
  return { storage, reports };
}

/** Opens the group `bank`. If that fails, it leaves the folder unlocked. */
export async function openBank(disk: Disk, options: Options = {}, directory = '/data') {
  const { storage, reports } = await openData(disk, options, directory);
  try {
    return { ...(await storage.open('bank')), storage, reports };
  } catch (error) {
    await storage.close();
    throw error;
  }
}

/** The files of a closed log in which each list of payloads shared a sync, and where each of those ends. */
export async function written(batches: Uint8Array[][], options: Options = {}) {
  const disk = new MemoryDisk();
  const { log, storage } = await openBank(disk, options);
  const size = () => disk.files()[segmentPath(1)]!.length;
  const ends = [size()];
  for (const batch of batches) {
    await Promise.all(batch.map((payload) => log.append(1, payload)));
    ends.push(size());
  }
  await storage.close();
  return { files: disk.files(), ends };
}
