/** Lists the fields of a class, so that an upgrade can tell which are new or gone, and give new ones a value. */
import type { AnyNode } from 'acorn';
import { walk } from '../walk.js';
import type { Analysis } from './analysis.js';
import type { Field, Site } from './table.js';
import { type ClassNode, isClass, isFunction } from './tree.js';

/** Making one of these has no effect, and gives the same whenever it is done. */
const CONSTRUCTORS =
  /^(?:(?:Weak)?(?:Map|Set)|(?:(?:Big)?(?:Int|Uint|Float)\d+)?Array|Mutex|Semaphore|Condition)\d*$/;
const GLOBALS = new Set(['undefined', 'NaN', 'Infinity', 'Number', 'Math']);

export function fieldsOf(
  type: ClassNode,
  code: string,
  analysis: Analysis,
): Pick<Site, 'fields' | 'mentions'> {
  const variables = [...(analysis.closures.get(type)?.module ?? [])].map((id) => analysis.variables[id]);
  const constants = new Set(variables.filter((each) => !each?.reassigned).map((each) => each?.name));
  const fields = new Map<string, Field>();
  const declare = (name: string | undefined, value: AnyNode | null | undefined): void => {
    if (name === undefined) return;
    if (!value) fields.set(name, { name, initial: 'void 0' });
    else if (isFunction(value)) fields.set(name, { name, site: analysis.closures.get(value)?.id });
    else if (isInert(value, constants))
      fields.set(name, { name, initial: code.slice(value.start, value.end) });
    else if ((fields.get(name)?.initial ?? 'void 0') === 'void 0') fields.set(name, { name });
  };

  const methods = new Set<string | undefined>();
  let statements: readonly AnyNode[] = [];
  for (const member of type.body.body) {
    if (member.type === 'StaticBlock' || member.static) continue;
    const name = nameOf(member.key, member.computed);
    if (member.type === 'PropertyDefinition') declare(name, member.value);
    else if (member.kind === 'constructor') statements = member.value.body.body;
    else methods.add(name);
  }
  for (const statement of statements) {
    const step = statement.type === 'ExpressionStatement' ? statement.expression : undefined;
    if (step?.type !== 'AssignmentExpression' || step.operator !== '=') continue;
    if (!methods.has(memberOfThis(step.left))) declare(memberOfThis(step.left), step.right);
  }

  const mentions = new Set<string>();
  walk<AnyNode>(type.body, (node, ancestors) => {
    const name = memberOfThis(node);
    if (name === undefined || name.startsWith('#') || methods.has(name) || fields.has(name)) return;
    const member = ancestors[1];
    const isMigration =
      member?.type === 'MethodDefinition' && nameOf(member.key, member.computed) === 'onUpgrade';
    if (isMigration || ancestors.some(isClass)) return;
    const parent = ancestors.at(-1);
    if (parent?.type === 'AssignmentExpression' && parent.left === node)
      fields.set(name, { name, isLazy: true });
    else mentions.add(name);
  });
  return {
    fields: fields.size > 0 ? [...fields.values()] : undefined,
    mentions: mentions.size > 0 ? [...mentions] : undefined,
  };
}

function nameOf(key: AnyNode, isComputed: boolean): string | undefined {
  if (key.type === 'Literal') return String(key.value);
  if (key.type === 'PrivateIdentifier') return `#${key.name}`;
  return key.type === 'Identifier' && !isComputed ? key.name : undefined;
}

function memberOfThis(node: AnyNode): string | undefined {
  const isOnThis = node.type === 'MemberExpression' && node.object.type === 'ThisExpression';
  return isOnThis ? nameOf(node.property, node.computed) : undefined;
}

/** Whether an expression is made of literals, empty or literal collections, and the modules' constants. */
function isInert(node: AnyNode, constants: ReadonlySet<unknown>): boolean {
  const all = (nodes: readonly (AnyNode | null)[]): boolean =>
    nodes.every((each) => each === null || isInert(each, constants));
  switch (node.type) {
    case 'Literal':
      return true;
    case 'Identifier':
      return GLOBALS.has(node.name) || constants.has(node.name);
    case 'TemplateLiteral':
      return all(node.expressions);
    case 'ArrayExpression':
      return all(node.elements);
    case 'ObjectExpression':
      return all(node.properties);
    case 'Property':
      return all(node.computed ? [node.key, node.value] : [node.value]);
    case 'MemberExpression':
      return node.computed
        ? all([node.object, node.property])
        : node.property.type === 'Identifier' && all([node.object]);
    case 'SpreadElement':
      return all([node.argument]);
    case 'UnaryExpression':
      return node.operator !== 'delete' && all([node.argument]);
    case 'BinaryExpression':
    case 'LogicalExpression':
      return all([node.left, node.right]);
    case 'NewExpression': {
      const { callee } = node;
      if (callee.type !== 'Identifier' || !CONSTRUCTORS.test(callee.name)) return false;
      return all(node.arguments);
    }
    default:
      return false;
  }
}
