/** Reads the user's files: one place decodes them, digests them and adds what TypeScript would erase. */
import { createHash } from 'node:crypto';
import { statSync } from 'node:fs';
import { readFile } from 'node:fs/promises';
import { extname } from 'node:path';
import type { Loader, OnLoadResult, Plugin } from 'esbuild';
import { withMemberDeclarations } from './members.js';
import { SourceError } from './source-error.js';

const LOADERS: Readonly<Record<string, Loader>> = {
  '': 'js',
  '.js': 'js',
  '.cjs': 'js',
  '.mjs': 'js',
  '.jsx': 'jsx',
  '.ts': 'ts',
  '.cts': 'ts',
  '.mts': 'ts',
  '.tsx': 'tsx',
  '.json': 'json',
  '.txt': 'text',
};

export function cannotLoad(extension: string): string {
  const what = extension === '.node' ? 'a native addon' : `a ${extension} file`;
  return `A service can't load ${what}, only TypeScript, JavaScript, JSON and text.`;
}

function encodingOf(bytes: Buffer): string {
  const start = bytes.toString('hex', 0, 4);
  if (/^(?:fffe0000|0000|..000000)/.test(start))
    throw new SourceError('The file is UTF-32, or not text. Save it as UTF-8.');
  if (/^(?:fffe|..00)/.test(start)) return 'utf-16le';
  return /^(?:feff|00)/.test(start) ? 'utf-16be' : 'utf-8';
}

/** The line on which a lenient decoding first has a replacement character that the file doesn't. */
function firstBadLine(bytes: Buffer): number {
  const rewritten = Buffer.from(bytes.toString());
  const offset = bytes.findIndex((byte, at) => byte !== rewritten[at]);
  return bytes.toString('latin1', 0, offset).split('\n').length;
}

/** Packages are read as Node reads them, since their users can't mend a stray byte in a comment. */
export function decode(bytes: Buffer, isPackage: boolean): string {
  const encoding = encodingOf(bytes);
  try {
    return new TextDecoder(encoding, { fatal: !isPackage }).decode(bytes);
  } catch (cause) {
    const message = `The file is not valid ${encoding.toUpperCase()}; it may be Latin-1 or Windows-1252. Save it as UTF-8.`;
    throw new SourceError(message, encoding === 'utf-8' ? firstBadLine(bytes) : 1, 0, cause);
  }
}

export class Sources {
  readonly #loaded = new Map<string, Promise<OnLoadResult | undefined>>();
  readonly #digests = new Map<string, string>();
  readonly #texts = new Map<string, string>();

  readonly plugin: Plugin = {
    name: 'sources',
    setup: (builder) => {
      builder.onLoad({ filter: /./, namespace: 'file' }, ({ path }) => {
        const loaded = this.#loaded.get(path) ?? this.#loadOrExplain(path);
        this.#loaded.set(path, loaded);
        return loaded;
      });
    },
  };

  /** `substitute` may give JavaScript to take a file's place. */
  constructor(private readonly substitute: (path: string, text: string) => string | undefined) {}

  /** The same for any encoding and any line endings. Undefined for a file that was not read. */
  digestOf(path: string): string | undefined {
    return this.#digests.get(path);
  }

  /** Of a file of code that went into the bundle as it is. */
  textOf(path: string): string | undefined {
    return this.#texts.get(path);
  }

  async #loadOrExplain(path: string): Promise<OnLoadResult | undefined> {
    try {
      return await this.#load(path);
    } catch (error) {
      if (!(error instanceof SourceError)) throw error;
      const { message: text, line, column } = error;
      return { errors: [{ text, location: { file: path, line, column } }] };
    }
  }

  async #load(path: string): Promise<OnLoadResult | undefined> {
    const extension = extname(path).toLowerCase();
    const loader = LOADERS[extension];
    // A path that a package's "browser" field turns off comes here too, as it was written, and only esbuild can tell.
    // So esbuild gets what isn't there, and what it has no loader for. It would take a style sheet.
    if (extension === '.css') throw new SourceError(cannotLoad(extension));
    if (loader === undefined || !statSync(path, { throwIfNoEntry: false })?.isFile()) return undefined;
    const bytes = await readFile(path);
    const decoded = decode(bytes, /[\\/]node_modules[\\/]/.test(path));
    const text = loader === 'text' ? decoded : decoded.replace(/\r\n?/g, '\n');
    this.#digests.set(path, createHash('sha256').update(text).digest('hex'));
    const contents = this.substitute(path, text);
    if (contents !== undefined) return { contents, loader: 'js' };
    if (loader !== 'json' && loader !== 'text') this.#texts.set(path, text);
    const declared = loader.startsWith('ts') ? withMemberDeclarations(text, loader === 'tsx') : text;
    // A file that esbuild can read as it stands is left to it: only then does a package's "browser" field apply.
    if (declared === text && path.endsWith(extension) && Buffer.from(decoded).equals(bytes)) return undefined;
    return { contents: declared, loader };
  }
}
