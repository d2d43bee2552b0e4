/**
 * Parsers that are CommonJS. Node scans such a package's whole text to import it, which costs several times what
 * requiring it does, and most services never need Babel.
 */
import { createRequire } from 'node:module';

const require = createRequire(import.meta.url);

export const { analyze } = require('eslint-scope') as typeof import('eslint-scope');

export function babel(): typeof import('@babel/parser') {
  return require('@babel/parser') as typeof import('@babel/parser');
}
