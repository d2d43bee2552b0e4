/** Paths are POSIX ones on every host, and the working folder is the root. */
import type { FormatInputPathObject } from 'node:path';
import path from 'path-browserify';

const plainFormat = path.format.bind(path);

// What Node has changed since the package was made.
Object.assign(path, {
  format(parts: FormatInputPathObject): string {
    const { ext } = Object(parts) as FormatInputPathObject;
    return plainFormat(ext && !ext.startsWith('.') ? { ...parts, ext: `.${ext}` } : parts);
  },
  toNamespacedPath: (given: string): string => given,
});

/* eslint-disable @typescript-eslint/unbound-method -- the package's functions don't use `this` */
export const {
  basename,
  delimiter,
  dirname,
  extname,
  format,
  isAbsolute,
  join,
  normalize,
  parse,
  posix,
  relative,
  resolve,
  sep,
  toNamespacedPath,
} = path;
export default path;
