/** Writes what a service gets in the place of a module that says `'use effects'`. */
import { originalPositionFor, TraceMap } from '@jridgewell/trace-mapping';
import { type AnyNode, parse, type Program } from 'acorn';
import type { Message } from 'esbuild';
import { transformSync } from './compiler.js';
import { syntaxOf } from './files.js';
import { SourceError } from './source-error.js';

/** Where the stubs find the library's `declared`. */
export const STUB_MAKER = 'lockstep:effects';

const SKIPPED = /\s+|#!.*|\/\/.*|\/\*[^]*?\*\/|(['"])use strict\1;?/y;
const DIRECTIVE = /(['"])use effects\1/y;
const NO_FUNCTIONS = /^(?:Class\w+|Literal|TemplateLiteral|(?:Array|Object|New|Unary|Binary)Expression)$/;
const DATA =
  /^(?:process\.env\b|(?:Number|String|Boolean|BigInt|Symbol|parseInt|parseFloat)$|(?:Object|JSON|Math)\.(?!assign))/;
const ONLY_FUNCTIONS =
  "A 'use effects' module may export only async functions, and types. Move this to a module that both can import.";

/** A name, and what it is given, if the syntax shows that. */
type Export = readonly [name: string, value: AnyNode | null | undefined];

export function declaresEffects(text: string): boolean {
  let at = (SKIPPED.lastIndex = 0);
  while (SKIPPED.test(text)) at = SKIPPED.lastIndex;
  DIRECTIVE.lastIndex = at;
  return DIRECTIVE.test(text);
}

function nameOf(node: AnyNode): string {
  return node.type === 'Identifier' ? node.name : node.type === 'Literal' ? String(node.value) : '';
}

/** As in `module.exports.charge`. */
function pathOf(node: AnyNode): string {
  return node.type === 'MemberExpression' ? `${pathOf(node.object)}.${nameOf(node.property)}` : nameOf(node);
}

/** Whether the syntax shows that it is no function. An enum or a namespace is compiled to a call that is given an object. */
function isData(node: AnyNode | null | undefined, locals: ReadonlyMap<string, Export[1]>): boolean {
  if (!node) return false;
  if (node.type === 'Identifier')
    return isData(locals.get(node.name), new Map(locals).set(node.name, undefined));
  if (node.type === 'ConditionalExpression')
    return isData(node.consequent, locals) || isData(node.alternate, locals);
  if (node.type === 'LogicalExpression') return isData(node.right, locals);
  if (node.type !== 'CallExpression')
    return (
      NO_FUNCTIONS.test(node.type) ||
      (node.type === 'MemberExpression' && DATA.test(pathOf(node))) ||
      ('generator' in node && node.generator)
    );
  const isEnum =
    node.callee.type === 'ArrowFunctionExpression' && node.arguments[0]?.type === 'LogicalExpression';
  return isEnum || DATA.test(pathOf(node.callee));
}

function declaredBy(node: AnyNode | null | undefined): Export[] {
  if (node?.type === 'VariableDeclaration')
    return node.declarations.map(({ id, init }) => [nameOf(id), init]);
  const isNamed = node?.type === 'FunctionDeclaration' || node?.type === 'ClassDeclaration';
  return isNamed && node.id ? [[node.id.name, node]] : [];
}

function commonJsExports(node: AnyNode): Export[] {
  if (node.type !== 'ExpressionStatement' || node.expression.type !== 'AssignmentExpression') return [];
  const { left, right } = node.expression;
  const [target, name] = /^(?:module\.)?exports(?:\.([^.]+))?$/.exec(pathOf(left)) ?? [];
  if (target === undefined) return [];
  if (name !== undefined) return right.type === 'UnaryExpression' ? [] : [[name, right]];
  if (right.type !== 'ObjectExpression') return [['default', right]];
  return right.properties.map((each) =>
    each.type === 'Property' && !each.computed ? [nameOf(each.key), each.value] : ['', each],
  );
}

function moduleExports(node: AnyNode): Export[] {
  if (node.type === 'ExportDefaultDeclaration') return [['default', node.declaration]];
  if (node.type === 'ExportAllDeclaration') return [['', node]];
  if (node.type !== 'ExportNamedDeclaration') return [];
  const listed = node.specifiers.map(({ exported, local }): Export => [
    nameOf(exported),
    node.source ? null : local,
  ]);
  return [...declaredBy(node.declaration), ...listed];
}

function compile(path: string, text: string): { program: Program; map: TraceMap } {
  const loader = syntaxOf(path);
  try {
    const { code, map } = transformSync(text, { loader, target: 'node20.18', sourcemap: 'external' });
    const options = { sourceType: 'module', locations: true, allowReturnOutsideFunction: true } as const;
    return { program: parse(code, { ecmaVersion: 'latest', ...options }), map: new TraceMap(map) };
  } catch (cause) {
    const [first] = (cause as { errors?: Message[] }).errors ?? [];
    throw new SourceError(
      first?.text ?? String(cause),
      first?.location?.line,
      first?.location?.column,
      cause,
    );
  }
}

/** For CommonJS such as `module.exports = { Bank }`, which as a service would be an object with no method that works. */
export function soleClassesOf(path: string, text: string): string[] {
  let program: Program;
  try {
    program = compile(path, text).program;
  } catch (error) {
    if (error instanceof SourceError) return [];
    throw error;
  }
  const locals = new Map(program.body.flatMap(declaredBy));
  const statements = program.body.map(commonJsExports).filter((each) => each.length > 0);
  const isClass = ([name, given]: Export): boolean =>
    (name !== 'default' || /\bexports\.default\b/.test(text)) &&
    (given?.type === 'Identifier' ? locals.get(given.name) : given)?.type.startsWith('Class') === true;
  const isAllSeen = text.match(/\bexports\b/g)?.length === statements.length && !text.includes('__esModule');
  return isAllSeen && statements.flat().every(isClass) ? statements.flat().map(([name]) => name) : [];
}

/** `module` is what the effects' code knows the file as. Throws a `SourceError`. */
export function stubsFor(path: string, text: string, module: string): string {
  const { program, map } = compile(path, text);
  const refuse = (message: string, node: AnyNode | null | undefined): never => {
    const place = node?.loc && originalPositionFor(map, node.loc.start);
    throw new SourceError(message, place?.line ?? 1, place?.column ?? 0);
  };
  const locals = new Map(program.body.flatMap(declaredBy));
  const isModule = program.body.some(({ type }) => type.startsWith('Export'));
  const exported = new Map(program.body.flatMap(isModule ? moduleExports : commonJsExports));
  for (const [name, given] of exported) {
    const value = given?.type === 'Identifier' ? locals.get(given.name) : given;
    if (name === '') refuse("A 'use effects' module has to name each function that it exports.", value);
    if (isData(value, locals)) refuse(ONLY_FUNCTIONS, value);
  }
  const stub = (name: string): string => `declared(${JSON.stringify(module)}, ${JSON.stringify(name)})`;
  // In CommonJS the default replaces all that was exported before it.
  const names = [...exported.keys()].sort((a, b) => Number(b === 'default') - Number(a === 'default'));
  const lines = (isModule ? [...exported.keys()] : names).map((name) => {
    if (!isModule)
      return `module.exports${name === 'default' ? '' : `[${JSON.stringify(name)}]`} = ${stub(name)};`;
    // An upgrade matches variables by name, so each is named after its export.
    const local = `effect_${name.replace(/\W/g, (character) => `$${character.charCodeAt(0)}`)}`;
    return `const ${local} = ${stub(name)}; export { ${local} as ${JSON.stringify(name)} };`;
  });
  const maker = isModule
    ? `import { declared } from "${STUB_MAKER}";`
    : `const { declared } = require("${STUB_MAKER}");`;
  return [maker, ...lines].join(' ');
}
