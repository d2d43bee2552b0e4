import { readFile, rename, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { hasCode } from '../base/disk.js';
import { messageOf } from '../base/errors.js';
import { toHex } from '../base/text.js';
import { realDisk } from '../platform/disk.js';
import { realEntropy } from '../platform/system.js';

const FILE = '.id';
const STORED = /^1 ([\da-f]{16})\n$/;

/** What is wrong with the stored id, if there is one. */
export async function dataIdFault(data: string): Promise<string | undefined> {
  const path = join(data, FILE);
  const text = await readFile(path, 'latin1').catch(() => undefined);
  return text === undefined || STORED.test(text)
    ? undefined
    : `${path} is damaged. The next start replaces it.`;
}

/**
 * What tells a data folder from any other, for clients with several addresses. The folder must be locked. No start
 * fails for want of it: with a new id, such clients refuse the node, which is the safe side.
 */
export async function dataIdOf(data: string, warn: (text: string) => void): Promise<string> {
  const [path, fresh] = [join(data, FILE), toHex(realEntropy.bytes(8))];
  try {
    const text = await readFile(path, 'latin1').catch((error: unknown) => {
      if (hasCode(error, 'ENOENT')) return undefined;
      throw error;
    });
    const stored = STORED.exec(text ?? '')?.[1];
    if (stored !== undefined) return stored;
    if (text !== undefined)
      warn(`${path} is damaged, and is replaced. Clients with several addresses must connect anew.`);
    await writeFile(`${path}.new`, `1 ${fresh}\n`, { mode: 0o600, flush: true });
    await rename(`${path}.new`, path);
    await realDisk.syncDirectory(data);
  } catch (error) {
    warn(
      `Can't keep ${path}, so clients with several addresses must connect anew after a restart. ${messageOf(error)}`,
    );
  }
  return fresh;
}
