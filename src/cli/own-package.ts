/** The package that this command runs from. */
import { readdirSync, readFileSync, statSync } from 'node:fs';
import { join, posix, sep } from 'node:path';
import { fileURLToPath } from 'node:url';
import { gzipSync } from 'node:zlib';

export const OWN_FOLDER = fileURLToPath(new URL('../..', import.meta.url));
const BLOCK_BYTES = 512;

interface Manifest {
  readonly version: string;
  readonly files: readonly string[];
  readonly devDependencies: Readonly<Record<string, string>>;
}

export function ownManifest(): Manifest {
  return JSON.parse(readFileSync(join(OWN_FOLDER, 'package.json'), 'utf8')) as Manifest;
}

/** One file of a POSIX tar archive. It has no time and no owner, so that the same files give the same archive. */
function archived(path: string, content: Buffer, mode: number): Buffer[] {
  const header = Buffer.alloc(BLOCK_BYTES);
  const octal = (value: number, offset: number, digits: number): number =>
    header.write(value.toString(8).padStart(digits, '0'), offset);
  header.write(posix.basename(path), 0, 100);
  octal(mode, 100, 7);
  octal(0, 108, 7);
  octal(0, 116, 7);
  octal(content.length, 124, 11);
  octal(0, 136, 11);
  header.write(' '.repeat(8), 148);
  header.write('0', 156);
  header.write('ustar\x0000', 257);
  header.write(posix.dirname(path), 345, 155);
  octal(
    header.reduce((sum, byte) => sum + byte, 0),
    148,
    7,
  );
  return [header, content, Buffer.alloc(-content.length & (BLOCK_BYTES - 1))];
}

/** What `npm pack` makes. That itself would run the build, whose sources an installed package lacks. */
export function packOwnPackage(): Buffer {
  const inFolders = ownManifest().files.flatMap((folder) =>
    readdirSync(join(OWN_FOLDER, folder), { recursive: true, encoding: 'utf8' }).map((name) =>
      join(folder, name),
    ),
  );
  const parts = ['README.md', 'LICENSE', ...inFolders.sort()].flatMap((name) => {
    const path = join(OWN_FOLDER, name);
    const found = statSync(path, { throwIfNoEntry: false });
    if (!found?.isFile()) return [];
    return archived(
      `package/${name.replaceAll(sep, '/')}`,
      readFileSync(path),
      found.mode & 0o100 ? 0o755 : 0o644,
    );
  });
  // They need the sources too, and npm would ask whether to allow them.
  const manifest = Buffer.from(JSON.stringify({ ...ownManifest(), scripts: undefined }, null, 2));
  return gzipSync(
    Buffer.concat([
      ...archived('package/package.json', manifest, 0o644),
      ...parts,
      Buffer.alloc(2 * BLOCK_BYTES),
    ]),
  );
}
