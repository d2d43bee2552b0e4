/** Finds the scripts that a module starts on other threads. No import names them, so the bundler would miss them. */
import { dirname, resolve } from 'node:path';
import { parse } from 'acorn';
import type { CallExpression, Node } from 'estree';
import { virtualPathOf } from '../library/script-path.js';
import { transformSync } from './compiler.js';
import { firstFile, syntaxOf } from './files.js';
import { walk } from './walk.js';

const SCRIPT_NAME = /^[^\0\n:]+\.[cm]?[jt]s$/;

function textOf(node: Node): string | undefined {
  if (node.type === 'TemplateElement') return node.value.cooked ?? undefined;
  return node.type === 'Literal' && typeof node.value === 'string' ? node.value : undefined;
}

/** The literal parts at the end of `join(__dirname, 'workers', 'sum.js')`. */
function joined({ arguments: args }: CallExpression): string {
  const parts = args.map(textOf);
  return parts.slice(parts.lastIndexOf(undefined) + 1).join('/');
}

function isImport(node: Node): boolean {
  if (node.type === 'CallExpression')
    return node.callee.type === 'Identifier' && node.callee.name === 'require';
  return node.type === 'ImportExpression' || ('source' in node && Boolean(node.source));
}

/** TypeScript sources name each other by what they compile to. */
function fileFor(path: string): string | undefined {
  return firstFile([path, path.replace(/\.([cm]?)js$/, '.$1ts')]);
}

/**
 * The files beside `path` that its text names other than in an import, by the `virtualPathOf` what its code makes of
 * the name: as in `new URL('./sum.js', import.meta.url)` or `join(__dirname, 'sum.js')`. The text has to compile.
 */
export function scriptsNamedIn(path: string, text: string): Map<string, string> {
  const { code } = transformSync(text, { loader: syntaxOf(path), target: 'node20.18' });
  const options = { ecmaVersion: 'latest', sourceType: 'module', allowReturnOutsideFunction: true } as const;
  const scripts = new Map<string, string>();
  const take = (name = ''): boolean => {
    const relative = name.replace(/^\/+/, '');
    const file = SCRIPT_NAME.test(relative) ? fileFor(resolve(dirname(path), relative)) : undefined;
    if (file !== undefined) scripts.set(virtualPathOf(relative), file);
    return file !== undefined;
  };
  walk(parse(code, options) as Node, (node) => {
    if (isImport(node)) return false;
    return !take(node.type === 'CallExpression' ? joined(node) : textOf(node));
  });
  return scripts;
}
