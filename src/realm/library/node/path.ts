/** Paths are POSIX ones on every host, and the working folder is the root. */
import path from 'path-browserify';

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
} = path;
export default path;
