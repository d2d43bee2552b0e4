/** What a backup says that it holds. Without this, a copy of it that lost a group or the end of a log could pass for whole. */
import { readFile, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { tooNew } from '../../logging/entries.js';
import { attempt, damaged, unless } from '../../logging/files.js';
import { BACKUP_MARK } from '../folder.js';

const FORMAT = 1;

export interface Manifest {
  /** When the folder stood so, in milliseconds since 1970. */
  readonly time: number;
  readonly groups: readonly (readonly [name: string, last: number])[];
}

const isGroup = (each: unknown): boolean =>
  Array.isArray(each) && typeof each[0] === 'string' && Number.isSafeInteger(each[1]);

export async function readManifest(data: string): Promise<Manifest | undefined> {
  const path = join(data, BACKUP_MARK);
  const text = await attempt(`read ${path}`, () => unless(['ENOENT'], readFile(path, 'utf8')));
  if (text === undefined) return undefined;
  let stored: Partial<Record<'format' | 'time' | 'groups', unknown>>;
  try {
    stored = Object(JSON.parse(text)) as typeof stored;
  } catch {
    throw damaged(path, 0, 'it is not JSON');
  }
  const { format, time, groups } = stored;
  if (typeof format === 'number' && format > FORMAT) throw tooNew(`${path} has format ${format}`);
  const isTime = typeof time === 'number' && !Number.isNaN(new Date(time).getTime());
  if (format !== FORMAT || !isTime || !Array.isArray(groups) || !groups.every(isGroup))
    throw damaged(path, 0, "it does not list a backup's groups");
  return { time, groups: groups as Manifest['groups'] };
}

export function writeManifest(data: string, manifest: Manifest): Promise<void> {
  const text = `${JSON.stringify({ format: FORMAT, ...manifest })}\n`;
  return writeFile(join(data, BACKUP_MARK), text, { mode: 0o600, flush: true });
}
