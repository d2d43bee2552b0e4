/** `ancestors` ends with the node's parent. Returning false from `enter` leaves out what lies inside the node. */
type Visitor<Node> = (node: Node, ancestors: readonly Node[]) => unknown;

function isNode(value: unknown): boolean {
  return typeof (value as { type?: unknown } | null | undefined)?.type === 'string';
}

/** Visits a syntax tree of any parser in the order of its text. Generated code nests deeply, so this does not recurse. */
export function walk<Node extends { type: string }>(
  root: Node,
  enter: Visitor<Node>,
  leave?: Visitor<Node>,
): void {
  const ancestors: Node[] = [];
  const stack: Node[] = [root];
  for (let node = stack.at(-1); node !== undefined; node = stack.at(-1)) {
    if (ancestors.at(-1) === node) {
      ancestors.pop();
      stack.pop();
      leave?.(node, ancestors);
      continue;
    }
    const isEntered = enter(node, ancestors) !== false;
    ancestors.push(node);
    if (!isEntered) continue;
    const children: Node[] = [];
    for (const value of Object.values(node) as unknown[]) {
      if (typeof value !== 'object') continue;
      if (isNode(value)) children.push(value as Node);
      else if (Array.isArray(value)) for (const item of value) if (isNode(item)) children.push(item as Node);
    }
    for (const child of children.reverse()) stack.push(child);
  }
}
