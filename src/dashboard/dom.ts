/** Views are plain data, and `render` brings the page in line with them. A string only ever becomes a text node or an attribute. */

const SVG = 'http://www.w3.org/2000/svg';

/** A function is a handler, such as `onclick`. `key` tells an element from its siblings. False or undefined leaves one out. */
type Attributes = Readonly<Record<string, string | number | boolean | undefined | ((event: never) => void)>>;

export interface View {
  readonly tag: string;
  readonly attributes: Attributes;
  readonly children: readonly Child[];
}

export type Child = View | string | false | undefined;

const rendered = new WeakMap<Node, { readonly identity: string; readonly attributes: Attributes }>();

/** `h('td.number.muted', …)` is a `td` with those classes. */
export function h(selector: string, attributes: Attributes = {}, ...children: Child[]): View {
  const [tag = '', ...classes] = selector.split('.');
  return { tag, attributes: { class: classes.join(' ') || undefined, ...attributes }, children };
}

function create(parent: Element, view: View | string): ChildNode {
  if (typeof view === 'string') return document.createTextNode('');
  const isDrawn = view.tag === 'svg' || parent instanceof SVGElement;
  return isDrawn ? document.createElementNS(SVG, view.tag) : document.createElement(view.tag);
}

function update(node: ChildNode, view: View | string, identity: string): void {
  const before = rendered.get(node)?.attributes ?? {};
  rendered.set(node, { identity, attributes: typeof view === 'string' ? {} : view.attributes });
  if (typeof view === 'string') {
    if (node.nodeValue !== view) node.nodeValue = view;
    return;
  }
  const element = node as Element;
  for (const name of Object.keys({ ...before, ...view.attributes })) {
    const value = view.attributes[name];
    if (name === 'key' || value === before[name]) continue;
    if (name.startsWith('on')) Reflect.set(element, name, value);
    else if (value === undefined || value === false) element.removeAttribute(name);
    else element.setAttribute(name, String(value));
  }
  patch(element, view.children);
}

function patch(parent: Element, children: readonly Child[]): void {
  const old = new Map([...parent.childNodes].map((node) => [rendered.get(node)?.identity, node]));
  const nodes = new Set<ChildNode>();
  for (const [index, view] of children.entries()) {
    if (view === undefined || view === false) continue;
    const identity =
      typeof view === 'string' ? `${index}` : `${view.tag} ${String(view.attributes.key ?? index)}`;
    const node = old.get(identity) ?? create(parent, view);
    old.delete(identity);
    update(node, view, identity);
    nodes.add(node);
  }
  for (const node of [...parent.childNodes]) if (!nodes.has(node)) node.remove();
  let place = parent.firstChild;
  for (const node of nodes) {
    if (node === place) place = node.nextSibling;
    else parent.insertBefore(node, place);
  }
}

/** Elements that stay are kept, and with them the focus, the selection and the scrolling. */
export function render(parent: Element, children: readonly Child[]): void {
  const focused = document.activeElement;
  const around = focused?.closest('section');
  patch(parent, children);
  if (!(focused instanceof HTMLElement) || focused === document.activeElement) return;
  (focused.isConnected ? focused : around)?.focus({ preventScroll: true });
}
