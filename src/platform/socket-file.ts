/** The file of a Unix socket. */
import { once } from 'node:events';
import { type BigIntStats, lstatSync, unlinkSync } from 'node:fs';
import { chmod, link, lstat, mkdtemp, rm } from 'node:fs/promises';
import { connect, type Server } from 'node:net';
import { dirname, join } from 'node:path';
import { hasCode } from '../base/disk.js';

export const MAX_PATH_BYTES = process.platform === 'linux' ? 107 : 103;
/** `mkdtemp` adds six characters to the first. */
const [NEST, NESTED] = ['.s', 's'];

const statOf = (path: string): BigIntStats | undefined =>
  lstatSync(path, { bigint: true, throwIfNoEntry: false });

/** With no wait between the look and the deed, since another node may be taking the same path. */
function removeIfStill(path: string, known: BigIntStats): void {
  const now = statOf(path);
  if (now?.ino === known.ino && now.dev === known.dev && now.mtimeNs === known.mtimeNs) unlinkSync(path);
}

/** Only a refusal shows that nobody listens. A process that is stopped or busy still takes connections. */
async function isStale(path: string): Promise<boolean> {
  const probe = connect({ path });
  try {
    await once(probe, 'connect');
    return false;
  } catch (error) {
    if (hasCode(error, 'ECONNREFUSED', 'ENOENT', 'EAGAIN')) return !hasCode(error, 'EAGAIN');
    throw error;
  } finally {
    probe.destroy();
  }
}

async function clear(path: string): Promise<void> {
  const found = statOf(path);
  if (found === undefined) return;
  if (!found.isSocket()) throw new Error('there is a file that is not a socket');
  if (!(await isStale(path))) throw new Error('another program is using it');
  removeIfStill(path, found);
}

/**
 * Listens at this path, and gives the function that removes the file. The socket is made in a private folder and linked
 * into place, so nobody else can ever connect, whatever the umask, and nothing that is there is replaced.
 */
export async function bindSocketFile(server: Server, path: string): Promise<() => Promise<void>> {
  const folder = dirname(path);
  const room = MAX_PATH_BYTES - `/${NEST}123456/${NESTED}`.length;
  if (Buffer.byteLength(path) > MAX_PATH_BYTES || Buffer.byteLength(folder) > room)
    throw new Error(`a socket's path has at most ${MAX_PATH_BYTES} bytes, and its folder's ${room}`);
  if (statOf(folder) === undefined) throw new Error('its folder does not exist');
  await clear(path);
  const nest = await mkdtemp(join(folder, NEST));
  try {
    const nested = join(nest, NESTED);
    await once(server.listen(nested), 'listening');
    await chmod(nested, 0o600);
    const own = await lstat(nested, { bigint: true });
    await link(nested, path);
    return () => Promise.resolve().then(() => removeIfStill(path, own));
  } finally {
    await rm(nest, { recursive: true });
  }
}
