// What users may rely on: the package's declarations, and its commands' flags.
import { join } from 'node:path';
import ts from 'typescript';
import { vi } from 'vitest';
import { runCli } from '../../src/cli/cli.js';
import { ROOT } from '../support/files.js';
import { read } from './pages.js';

async function printedBy(...args: string[]) {
  const log = vi.spyOn(console, 'log').mockImplementation(() => undefined);
  try {
    await runCli(args);
    return log.mock.calls.flat().join('\n');
  } finally {
    log.mockRestore();
  }
}

/** By the command's name. */
export async function commandHelps() {
  const helps = new Map<string, string>();
  for (const [, name] of (await printedBy('--help')).matchAll(/^ {2}lockstep (\w+)/gm))
    helps.set(name, await printedBy(name, '--help'));
  return helps;
}

/** Each entry point's names, and then every declaration of the package that they lead to, without comments. */
export function declarations() {
  const entries = Object.entries<string | Record<string, string>>(JSON.parse(read('package.json')).exports)
    .flatMap(([path, target]) =>
      typeof target === 'string'
        ? [[path, target]]
        : ['node', 'browser'].map((condition) => [`${path} (${condition})`, target[condition]]),
    )
    .filter(([, file]) => file.endsWith('.js'))
    .map(([path, file]) => [`lockstep${path.slice(1)}`, join(ROOT, file.replace(/\.js$/, '.d.ts'))]);
  const options = { module: ts.ModuleKind.NodeNext, noLib: true, types: [] };
  const program = ts.createProgram(
    entries.map(([, file]) => file),
    options,
  );
  const [checker, printer] = [program.getTypeChecker(), ts.createPrinter({ removeComments: true })];
  const found = new Map<ts.Node, string>();
  const follow = (given: ts.Symbol) => {
    const symbol = given.flags & ts.SymbolFlags.Alias ? checker.getAliasedSymbol(given) : given;
    for (const declaration of symbol.declarations ?? []) {
      const source = declaration.getSourceFile();
      const node = ts.isVariableDeclaration(declaration) ? declaration.parent.parent : declaration;
      if (node.parent !== source || found.has(node) || !source.fileName.startsWith(join(ROOT, 'dist')))
        continue;
      const text = printer
        .printNode(ts.EmitHint.Unspecified, node, source)
        .replace(/^ +#?private\b.*\n/gm, '');
      found.set(node, text.replace(/^(export |default |declare )+/, '').replace(/import\(".*?"\)\./g, ''));
      visit(node);
    }
  };
  const visit = (node: ts.Node) => {
    const symbol = ts.isIdentifier(node) ? checker.getSymbolAtLocation(node) : undefined;
    if (symbol) follow(symbol);
    ts.forEachChild(node, visit);
  };
  const lists = entries.map(([name, file]) => {
    const symbols = checker.getExportsOfModule(checker.getSymbolAtLocation(program.getSourceFile(file)!)!);
    symbols.forEach(follow);
    return [`# ${name}`, ...symbols.map((symbol) => symbol.name).sort(), ''].join('\n');
  });
  return [...lists, '# Declarations', ...[...found.values()].sort(), ''].join('\n');
}
