/** Visits a syntax tree, parents first, without recursion. `visit` returns whether to go inside the node. */
export function walk<Node extends { type: string }>(root: Node, visit: (node: Node) => boolean): void {
  const pending = [root];
  for (let node = pending.pop(); node !== undefined; node = pending.pop()) {
    if (!visit(node)) continue;
    for (const field of Object.values(node) as unknown[]) {
      for (const child of Array.isArray(field) ? (field as unknown[]) : [field]) {
        if (typeof (child as Partial<Node> | null | undefined)?.type === 'string')
          pending.push(child as Node);
      }
    }
  }
}
