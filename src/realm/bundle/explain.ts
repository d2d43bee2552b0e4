/** Turns esbuild's errors into a message that says where, why, and what to do. */
import { readFileSync } from 'node:fs';
import { isBuiltin } from 'node:module';
import { isAbsolute, join, relative, resolve } from 'node:path';
import { originalPositionFor, TraceMap } from '@jridgewell/trace-mapping';
import type { Message, Metafile } from 'esbuild';
import { RUNTIME_SOURCE } from './bundle.js';
import { didYouMeanFile } from './missing.js';
import { stableName } from './paths.js';
import { ENTRY } from './runtime-modules.js';
import { cannotLoad, decode } from './sources.js';

const MAX_SHOWN = 5;
const MAX_EXCERPT_LENGTH = 160;

/** What editors and shells leave in a file, by the parser's complaint about it. */
const STRAYS: readonly (readonly [RegExp, string])[] = [
  [/"\\x00"/, 'A part of the file seems to be UTF-16, as after >> in PowerShell. Save it as UTF-8.'],
  [
    /(?:Unexpected|found) "[“”„‘’]"/,
    'That is a typographic quote, as a word processor makes. Use a plain one.',
  ],
  [
    /(?:Unexpected|found) "\\(?:u20[0-6][\da-f]|u00ad|x1a)"/i,
    'That is a character that editors do not show. Delete it.',
  ],
];

export function whyNoDefaultExport(file: string): string {
  if (/\.txt$/i.test(file))
    return 'The name ends in .txt, which Notepad may have added. End it in .ts or .js.';
  if (/\bmodule\.exports\s*=/.test(decode(readFileSync(file), true)))
    return 'The file has no default export, since `module.exports` does nothing in an ES module. Its import statements, its ending or "type" in package.json make it one. Write `export default`, or end its name in .cjs.';
  return 'The file has no default export. Write `export default class …`, or in CommonJS `module.exports = class …`.';
}

/** The specifier that this error says could not be found. */
export function unresolved({ text }: Message): string | undefined {
  return /^Could not resolve "(.*)"/.exec(text)?.[1];
}

/** The shortest way from the service's file to `target`. */
function chainTo(target: string, graph: Metafile): string[] {
  const chains = new Map<string, string[]>([[ENTRY, []]]);
  for (const [file, chain] of chains) {
    for (const { path } of graph.inputs[file]?.imports ?? [])
      if (!chains.has(path)) chains.set(path, [...chain, stableName(path)]);
  }
  return chains.get(target) ?? [stableName(target)];
}

function whyUnresolved(
  specifier: string,
  { location, notes }: Message,
  folder: string,
  graph: Metafile | undefined,
): string {
  const chain = graph === undefined ? [] : [...chainTo(location?.file ?? '', graph), specifier];
  const route = chain.length === 0 ? '' : `\n  Imported through: ${chain.join(' -> ')}`;
  if (/^(?:node:)?async_hooks$/.test(specifier))
    return `A service can't import "${specifier}". Pass the context as an argument.${route}`;
  if (isBuiltin(specifier) || specifier.startsWith('node:')) {
    return (
      `A service can't import "${specifier}": it does I/O or depends on the host, so replicas would differ. ` +
      `Do that work in an effect: a function of a module whose first statement is 'use effects'.${route}`
    );
  }
  if (specifier.startsWith('.') || isAbsolute(specifier)) {
    const meant = didYouMeanFile(specifier, resolve(folder, location?.file ?? '', '..'));
    return `There is no file "${specifier}".${meant || ' Check the path.'}`;
  }
  if (specifier.startsWith('#'))
    return `"${specifier}" leads to no file. Check "imports" in package.json.${route}`;
  // No package has such a name.
  if (/^(?:@\/|[~$]|@[^/]*$)/.test(specifier))
    return `The alias "${specifier}" leads to no file. Check "paths", with forward slashes, in the nearest tsconfig.json or what that extends: "references" are not followed.${route}`;
  if (notes.some(({ text }) => /not (?:currently )?exported by package/.test(text)))
    return `"${specifier}" is installed, but exports nothing by that name that runs without Node's I/O. Import it in a 'use effects' module.${route}`;
  const name = /^(?:@[^/]+\/)?[^/]+/.exec(specifier)?.[0] ?? specifier;
  return `Can't find "${specifier}". Install it with \`npm install ${name}\`, or check "paths" in the nearest tsconfig.json.${route}`;
}

function causeOf(error: Message, folder: string, graph: Metafile | undefined): string {
  // esbuild reads tsconfig.json and package.json itself, and only as UTF-8.
  if (error.location?.file.endsWith('.json') && error.location.lineText.includes('\0'))
    return 'The file seems to be UTF-16. Save it as UTF-8.';
  if (error.location?.lineText.startsWith('{\\rtf')) return 'The file is rich text. Save it as plain text.';
  const stray = STRAYS.find(([pattern]) => pattern.test(error.text));
  if (stray) return `${error.text}. ${stray[1]}`;
  const extension = /^No loader is configured for "(.*?)" files/.exec(error.text)?.[1];
  if (extension !== undefined) return cannotLoad(extension);
  const specifier = unresolved(error);
  if (specifier !== undefined) return whyUnresolved(specifier, error, folder, graph);
  const [, module, name] = /^No matching export in "lockstep:(.*)" for import "(.*)"/.exec(error.text) ?? [];
  if (module === undefined || name === undefined) return error.text;
  if (module === 'service')
    return `"lockstep/service" has no value "${name}". If it is a type, use \`import type\`.`;
  if (module === 'node/piscina')
    return `"${name}" of piscina is not available in a service. docs/effects.md lists what is.`;
  return `"${name}" of ${module.replace('/', ':')} is not available in a service. docs/realm.md lists what is.`;
}

/** `service` is the file as the user named it, and `folder` the real path of the folder that holds it. */
export function explain(
  errors: Message[],
  service: string,
  folder: string,
  graph: Metafile | undefined,
): string {
  const shown = errors.slice(0, MAX_SHOWN).map((error) => {
    const { location, text } = error;
    if (location === null || location.file.startsWith(RUNTIME_SOURCE))
      return `${service}: ${/^No matching export .* "default"$/.test(text) ? whyNoDefaultExport(service) : causeOf(error, folder, undefined)}`;
    const { file, line, column, lineText } = location;
    const path = join(service, '..', relative(folder, resolve(folder, file)));
    // esbuild counts columns in bytes.
    const characters = Buffer.from(lineText).toString('utf8', 0, column).length || column;
    const excerpt =
      /^\s*$|[^\P{Cc}\t]/u.test(lineText) || lineText.length > MAX_EXCERPT_LENGTH
        ? ''
        : `\n    ${lineText.trim()}`;
    return `${path}:${line}:${characters + 1}: ${causeOf(error, folder, graph)}${excerpt}`;
  });
  if (errors.length > MAX_SHOWN) shown.push(`There are ${errors.length - MAX_SHOWN} more errors.`);
  return shown.join('\n');
}

/** For a mistake that esbuild lets through and a stricter parser finds, such as a broken regular expression. */
export function explainSyntax(error: SyntaxError, map: string, service: string): string {
  const { loc } = error as { loc?: { line: number; column: number } };
  const place = loc && originalPositionFor(new TraceMap(map), loc);
  const where = place?.source
    ? `${join(service, '..', place.source)}:${place.line}:${place.column + 1}`
    : service;
  return `${where}: ${error.message.replace(/ \(\d+:\d+\)$/, '')}`;
}
