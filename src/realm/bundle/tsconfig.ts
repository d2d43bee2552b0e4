/** Finds the options in tsconfig.json that change what a file compiles to. esbuild applies them, but doesn't report them. */
import { readFileSync } from 'node:fs';
import { dirname, isAbsolute, join, resolve } from 'node:path';
import { createRequire } from 'node:module';
import type { Node } from '@babel/types';
import { firstFile, isInPackage } from './files.js';
import { babel } from './parsers.js';

type Options = Record<string, unknown>;

const FOR_TYPESCRIPT = [
  'experimentalDecorators',
  'importsNotUsedAsValues',
  'preserveValueImports',
  'verbatimModuleSyntax',
];
const FOR_JSX = ['jsx', 'jsxFactory', 'jsxFragmentFactory', 'jsxImportSource'];
const BEFORE_CLASS_FIELDS = /^es(?:[356]|201\d|202[01])$/i;

/** tsconfig.json may hold comments and trailing commas, so it is read as a JavaScript expression. */
function valueOf(node: Node | null): unknown {
  if (node?.type === 'ArrayExpression') return node.elements.map(valueOf);
  if (node?.type !== 'ObjectExpression') return node !== null && 'value' in node ? node.value : undefined;
  const members = node.properties.filter((member) => member.type === 'ObjectProperty');
  return Object.fromEntries(members.map(({ key, value }) => [valueOf(key), valueOf(value)]));
}

/** For a file that esbuild has read already, so that a mistake in it has been reported. */
function readJson(file: string): Options {
  return Object(
    valueOf(babel().parseExpression(readFileSync(file, 'utf8'), { errorRecovery: true })),
  ) as Options;
}

function foldersUpFrom(folder: string): string[] {
  return dirname(folder) === folder ? [folder] : [folder, ...foldersUpFrom(dirname(folder))];
}

/** The JSON file that a package's "exports" gives for this name, if any. */
function exported(name: string, from: string): string[] {
  try {
    return [createRequire(from).resolve(name)].filter((path) => path.endsWith('.json'));
  } catch {
    return [];
  }
}

function inPackage(path: string): string[] {
  const manifest = firstFile([join(path, 'package.json')]);
  const named = manifest === undefined ? undefined : readJson(manifest).tsconfig;
  return [join(path, typeof named === 'string' ? named : 'tsconfig.json'), path, `${path}.json`];
}

/** The file that `extends` names. esbuild goes on without one that is missing. */
function baseOf(name: string, from: string): string | undefined {
  const path = resolve(dirname(from), name);
  if (name.startsWith('.') || isAbsolute(name))
    return firstFile([path, `${path}.json`, join(path, 'tsconfig.json')]);
  const installed = foldersUpFrom(dirname(from)).map((folder) => join(folder, 'node_modules', name));
  return firstFile([...exported(name, from), ...installed.flatMap(inPackage)]);
}

function optionsIn(file: string | undefined, extending: readonly string[]): Options {
  if (file === undefined || extending.includes(file)) return {};
  const config = readJson(file);
  const bases = [config.extends]
    .flat()
    .filter((name) => typeof name === 'string')
    .map((name) => optionsIn(baseOf(name, file), [...extending, file]));
  return Object.assign({}, ...bases, config.compilerOptions) as Options;
}

export class CompilerOptions {
  readonly #byFolder = new Map<string, Options>();

  /** Each as `name=value`. Options that are off, or that don't apply to this kind of file, are left out. */
  affecting(file: string): string[] {
    const isTypeScript = /\.(?:[cm]?ts|tsx)$/i.test(file);
    const names = [...(isTypeScript ? FOR_TYPESCRIPT : []), ...(/\.[jt]sx$/i.test(file) ? FOR_JSX : [])];
    // esbuild applies no tsconfig.json to a package.
    if (names.length === 0 || isInPackage(file)) return [];
    const options = this.#optionsFor(dirname(file));
    const { target, useDefineForClassFields = !BEFORE_CLASS_FIELDS.test(String(target)) } = options;
    return [
      ...names.filter((name) => options[name]).map((name) => `${name}=${JSON.stringify(options[name])}`),
      ...(isTypeScript && useDefineForClassFields === false ? ['useDefineForClassFields=false'] : []),
    ];
  }

  #optionsFor(folder: string): Options {
    const candidates = (each: string): string[] => [join(each, 'tsconfig.json'), join(each, 'jsconfig.json')];
    const options =
      this.#byFolder.get(folder) ?? optionsIn(firstFile(foldersUpFrom(folder).flatMap(candidates)), []);
    this.#byFolder.set(folder, options);
    return options;
  }
}
