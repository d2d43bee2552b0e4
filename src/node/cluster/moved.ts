/** The mark in a data folder whose groups have gone, or are going, into a cluster. */
import { readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { tooNew } from '../../logging/entries.js';
import { attempt, damaged, installFile, writeAll } from '../../logging/files.js';
import { realDisk } from '../../platform/disk.js';
import { hasMoved, MOVED_MARK } from '../folder.js';

const FORMAT = 1;

export interface Mark {
  readonly cluster: string;
  /** Each group's id in the cluster. */
  readonly ids: readonly (readonly [name: string, id: string])[];
  readonly isDone: boolean;
}

export async function readMark(data: string): Promise<Mark | undefined> {
  if (!hasMoved(data)) return undefined;
  const path = join(data, MOVED_MARK);
  const text = await attempt(`read ${path}`, () => readFile(path, 'utf8'));
  let mark: Mark & { readonly format: number };
  try {
    mark = Object(JSON.parse(text)) as typeof mark;
  } catch {
    throw damaged(path, 0, 'it is not JSON');
  }
  if (mark.format !== FORMAT) throw tooNew(`${path} has format ${mark.format}`);
  return mark;
}

export function writeMark(data: string, mark: Mark): Promise<void> {
  const path = join(data, MOVED_MARK);
  return attempt(`write ${path}`, async () => {
    const bytes = Buffer.from(JSON.stringify({ format: FORMAT, ...mark }));
    await installFile(realDisk, path, (file) => writeAll(file, bytes, 0));
    await realDisk.syncDirectory(data);
  });
}
