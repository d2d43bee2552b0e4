import type {
  AnyNode,
  ArrowFunctionExpression,
  ClassDeclaration,
  ClassExpression,
  FunctionDeclaration,
  FunctionExpression,
  MethodDefinition,
  Property,
} from 'acorn';

export type FunctionNode = FunctionDeclaration | FunctionExpression | ArrowFunctionExpression;
export type ClassNode = ClassDeclaration | ClassExpression;

export function isFunction(node: AnyNode): node is FunctionNode {
  const { type } = node;
  return (
    type === 'FunctionExpression' || type === 'ArrowFunctionExpression' || type === 'FunctionDeclaration'
  );
}

export function isClass(node: AnyNode): node is ClassNode {
  return node.type === 'ClassExpression' || node.type === 'ClassDeclaration';
}

/** Getters and setters count. */
export function isMethod(node: AnyNode): node is MethodDefinition | Property {
  return (
    node.type === 'MethodDefinition' || (node.type === 'Property' && (node.method || node.kind !== 'init'))
  );
}

export function isLoop(node: AnyNode): boolean {
  return /^(For(In|Of)?|While|DoWhile)Statement$/.test(node.type);
}

export function contains(outer: AnyNode, inner: AnyNode): boolean {
  return outer.start <= inner.start && inner.end <= outer.end;
}

function isNode(value: unknown): value is AnyNode {
  return typeof (value as { type?: unknown } | null | undefined)?.type === 'string';
}

/** `ancestors` ends with the node's parent. */
export type Visitor = (node: AnyNode, ancestors: readonly AnyNode[]) => void;

/** Visits the tree in the order of its text. Generated code nests deeply, so this does not recurse. */
export function walk(root: AnyNode, enter: Visitor, leave?: Visitor): void {
  const ancestors: AnyNode[] = [];
  const stack: AnyNode[] = [root];
  for (let node = stack.at(-1); node !== undefined; node = stack.at(-1)) {
    if (ancestors.at(-1) === node) {
      ancestors.pop();
      stack.pop();
      leave?.(node, ancestors);
      continue;
    }
    enter(node, ancestors);
    ancestors.push(node);
    const children: AnyNode[] = [];
    for (const value of Object.values(node) as unknown[]) {
      if (typeof value !== 'object') continue;
      if (isNode(value)) children.push(value);
      else if (Array.isArray(value)) for (const item of value) if (isNode(item)) children.push(item);
    }
    for (const child of children.reverse()) stack.push(child);
  }
}
