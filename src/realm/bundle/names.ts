import { type AnyNode, parse } from 'acorn';
import { walk } from './walk.js';

/** The function that `node` names, and the name, if it is a call of esbuild's helper. */
function naming(node: AnyNode | null | undefined, helper: string): [AnyNode, unknown] | undefined {
  if (node?.type !== 'CallExpression' || node.callee.type !== 'Identifier' || node.callee.name !== helper)
    return undefined;
  const [target, name] = node.arguments;
  return target !== undefined && name?.type === 'Literal' ? [target, name.value] : undefined;
}

/** The name that the language gives to an anonymous function in this place, and the place. */
function namedPlace(node: AnyNode): [unknown, AnyNode | null | undefined] | undefined {
  if (node.type === 'VariableDeclarator' && node.id.type === 'Identifier') return [node.id.name, node.init];
  if (node.type !== 'Property' && node.type !== 'PropertyDefinition') return undefined;
  const isPlain = !node.computed && node.key.type === 'Identifier' && node.key.name !== '__proto__';
  return isPlain && node.key.type === 'Identifier' ? [node.key.name, node.value] : undefined;
}

/**
 * To keep names, esbuild redefines `name` on every function each time it is made, which costs many times more
 * than making it. This blanks the calls that set the name that the function has anyway. Nothing moves, so the
 * source map stays true.
 */
export function withoutNeedlessNaming(code: string): string {
  const helper = /^\s*var (__name\d*) = \(target, value\) =>/m.exec(code)?.[1];
  if (helper === undefined) return code;
  const blanks: [start: number, end: number][] = [];
  walk<AnyNode>(parse(code, { ecmaVersion: 'latest' }), (node) => {
    if (node.type === 'ExpressionStatement') {
      const [target, name] = naming(node.expression, helper) ?? [];
      if (target?.type === 'Identifier' && target.name === name)
        blanks.push([node.start, node.expression.end]);
    }
    const [natural, call] = namedPlace(node) ?? [];
    const [target, name] = naming(call, helper) ?? [];
    const isAnonymous =
      target?.type === 'ArrowFunctionExpression' || (target?.type === 'FunctionExpression' && !target.id);
    if (call && isAnonymous && name === natural)
      blanks.push([call.start, target.start], [target.end, call.end]);
  });
  let result = '';
  for (const [start, end] of blanks.sort(([left], [right]) => left - right))
    result += code.slice(result.length, start) + code.slice(start, end).replace(/[^\n]/g, ' ');
  return result + code.slice(result.length);
}
