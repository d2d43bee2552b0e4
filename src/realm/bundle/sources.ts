/** Reads the user's files: one place decodes them, digests them and adds what TypeScript would erase. */
import { readFile } from 'node:fs/promises';
import { extname } from 'node:path';
import type { Loader, OnLoadResult, Plugin } from 'esbuild';
import { decodeText, EncodingError } from '../../base/encoding.js';
import { firstFile, isInPackage } from './files.js';
import { digestOf } from './id.js';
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

/** `type` is that of an import's attributes, as in `with { type: 'text' }`. Undefined for a file that no service can load. */
export function loaderOf(path: string, type: string | undefined): Loader | undefined {
  if (type === 'json' || type === 'text') return type;
  return type === 'bytes' ? 'binary' : LOADERS[extname(path).toLowerCase()];
}

export function cannotLoad(extension: string): string {
  const what = extension === '.node' ? 'a native addon' : `a ${extension} file`;
  return `A service can't load ${what}, only TypeScript, JavaScript, JSON and text.`;
}

/** Packages are read as Node reads them, since their users can't mend a stray byte in a comment. */
export function decode(bytes: Buffer, isPackage: boolean): string {
  try {
    return decodeText(bytes, isPackage);
  } catch (cause) {
    if (!(cause instanceof EncodingError)) throw cause;
    throw new SourceError(`The file ${cause.message}. Save it as UTF-8.`, cause.line, 0, cause);
  }
}

/** Line endings matter only in a file that is imported as text. */
function withPlainLines(text: string, loader: Loader | undefined): string {
  return loader === 'text' ? text : text.replace(/\r\n?/g, '\n');
}

/** As much of a file as matters to the code that imports it. */
export function contentOf(bytes: Buffer, loader: Loader | undefined): string | Buffer {
  return loader === 'binary' ? bytes : withPlainLines(decode(bytes, true), loader);
}

export class Sources {
  readonly #loaded = new Map<string, Promise<OnLoadResult | undefined>>();
  readonly #texts = new Map<string, string>();
  readonly #digests = new Map<string, Set<string>>();

  readonly plugin: Plugin = {
    name: 'sources',
    setup: (builder) => {
      builder.onLoad({ filter: /./, namespace: 'file' }, ({ path, with: { type } }) => {
        const key = `${type ?? ''} ${path}`;
        const loaded = this.#loaded.get(key) ?? this.#loadOrExplain(path, type);
        this.#loaded.set(key, loaded);
        return loaded;
      });
    },
  };

  /** `substitute` may give JavaScript to take a file's place. */
  constructor(private readonly substitute: (path: string, text: string) => string | undefined) {}

  /** The same for any encoding and any line endings. Undefined for a file that was not read. */
  digestOf(path: string): string | undefined {
    const digests = this.#digests.get(path);
    return digests && [...digests].sort().join();
  }

  /** Of a file of code that went into the bundle as it is. */
  textOf(path: string): string | undefined {
    return this.#texts.get(path);
  }

  /** A file may be imported as more than one type, in any order. */
  #digest(path: string, content: string | Buffer): void {
    const digests = this.#digests.get(path) ?? new Set();
    this.#digests.set(path, digests.add(digestOf(content)));
  }

  async #loadOrExplain(path: string, type: string | undefined): Promise<OnLoadResult | undefined> {
    try {
      return await this.#load(path, type);
    } catch (error) {
      if (!(error instanceof SourceError)) throw error;
      return error.reportedIn(path);
    }
  }

  async #load(path: string, type: string | undefined): Promise<OnLoadResult | undefined> {
    const extension = extname(path).toLowerCase();
    const loader = loaderOf(path, type);
    // A path that a package's "browser" field turns off comes here too, as it was written, and only esbuild can tell.
    // So esbuild gets what isn't there, and what it has no loader for. It would take a style sheet.
    if (loader === undefined && extension === '.css') throw new SourceError(cannotLoad(extension));
    if (loader === undefined || firstFile([path]) === undefined) return undefined;
    const bytes = await readFile(path);
    if (loader === 'binary') {
      this.#digest(path, bytes);
      return undefined;
    }
    const decoded = decode(bytes, isInPackage(path));
    const text = withPlainLines(decoded, loader);
    this.#digest(path, text);
    const contents = type === undefined ? this.substitute(path, text) : undefined;
    if (contents !== undefined) return { contents, loader: 'js' };
    if (loader !== 'json' && loader !== 'text') this.#texts.set(path, text);
    const declared = loader.startsWith('ts') ? withMemberDeclarations(text, loader === 'tsx') : text;
    // A file that esbuild can read as it stands is left to it: only then does a package's "browser" field apply.
    if (declared === text && path.endsWith(extension) && Buffer.from(decoded).equals(bytes)) return undefined;
    return { contents: declared, loader };
  }
}
