/** Finds which variables each function and class of a bundle takes from outside itself. */
import type { AnyNode, Identifier, Program } from 'acorn';
import type { Binding, Scope } from 'eslint-scope';
import { assert } from '../../../base/assert.js';
import { analyze } from '../parsers.js';
import { walk } from '../walk.js';
import type { Edits } from './edits.js';
import type { Variable } from './table.js';
import {
  type ClassNode,
  contains,
  type FunctionNode,
  isClass,
  isFunction,
  isLoop,
  isMethod,
} from './tree.js';

export interface Closure {
  readonly id: number;
  readonly free: Set<number>;
  readonly module: Set<number>;
  bound?: string;
  opaque?: true;
}

export class Analysis {
  readonly variables: Variable[] = [];
  readonly scopes: number[][] = [[]];
  readonly closures = new Map<AnyNode, Closure>();
  /** The nodes at whose start an accessor goes, each with its scopes. */
  readonly accessors = new Map<AnyNode, number[]>();
  /** Uses, by inner functions, of variables that are reassigned. */
  readonly sharedUses = new Set<AnyNode>();
  /** Private names that are read other than to be called. */
  readonly privateValues = new Set<string>();

  readonly #main: FunctionNode;
  readonly #edits: Edits;
  readonly #ids = new Map<Binding | string, number>();
  readonly #scopeIds = new Map<Scope, number>();
  readonly #declaredInLoop = new Set<AnyNode>();
  readonly #evalCallees = new Set<AnyNode>();
  readonly #seenByEval = new Set<Binding>();

  constructor(program: Program, main: FunctionNode, edits: Edits) {
    this.#main = main;
    this.#edits = edits;
    walk<AnyNode>(main.body, (node, ancestors) => this.#visit(node, ancestors));

    const { scopes } = analyze(program, { ecmaVersion: 2025, ignoreEval: true, fallback: 'iteration' });
    const uses: [Scope, Identifier, Binding][] = [];
    for (const scope of scopes) {
      for (const { identifier, resolved } of scope.references) {
        if (resolved) uses.push([scope, identifier, resolved]);
        if (!this.#evalCallees.has(identifier)) continue;
        for (const binding of visibleFrom(scope)) {
          this.#seenByEval.add(binding);
          uses.push([scope, identifier, binding]);
        }
      }
    }
    for (const [scope, identifier, binding] of uses) this.#use(scope, identifier, binding);
  }

  #visit(node: AnyNode, ancestors: readonly AnyNode[]): void {
    if (isFunction(node) || isClass(node)) {
      const bound = boundByKey(node, ancestors.at(-1));
      this.closures.set(node, { id: this.closures.size, free: new Set(), module: new Set(), bound });
    } else if (node.type === 'ThisExpression') {
      this.#lexical('this', node, ancestors);
    } else if (node.type === 'Super') {
      this.#lexical('super', node, ancestors);
      this.#lexical('this', node, ancestors);
    } else if (node.type === 'MetaProperty') {
      this.#lexical('new.target', node, ancestors);
    } else if (node.type === 'PrivateIdentifier') {
      this.#private(node.name, ancestors);
    } else if (node.type === 'VariableDeclaration' && node.kind === 'var') {
      const holder = ancestors.findLast((each) => isLoop(each) || isFunction(each));
      if (holder && isLoop(holder)) this.#declaredInLoop.add(node);
    } else if (node.type === 'CallExpression' && node.callee.type === 'Identifier') {
      if (node.callee.name === 'eval') this.#evalCallees.add(node.callee);
    }
  }

  /** Arrow functions take these from the function or class member round them. */
  #lexical(name: string, node: AnyNode, ancestors: readonly AnyNode[]): void {
    for (const holder of ancestors.toReversed()) {
      if (holder.type === 'StaticBlock') return;
      if (holder.type === 'PropertyDefinition' && !contains(holder.key, node)) return;
      const closure = this.closures.get(holder);
      if (closure === undefined) continue;
      if (name === 'super') closure.bound = 'super';
      if (holder.type === 'FunctionExpression' || holder.type === 'FunctionDeclaration') return;
      if (name === 'super' || isClass(holder)) continue;
      if (name !== 'this') closure.bound = name;
      closure.free.add(this.#intern(name, () => ({ name, at: '' })));
    }
  }

  #private(name: string, ancestors: readonly AnyNode[]): void {
    const [outer, parent] = ancestors.slice(-2);
    if (
      parent?.type === 'MemberExpression' &&
      !(outer?.type === 'CallExpression' && outer.callee === parent)
    ) {
      this.privateValues.add(name);
    }
    for (const holder of ancestors.toReversed()) {
      if (isClass(holder) && declares(holder, name)) return;
      const closure = this.closures.get(holder);
      if (closure) closure.bound = `#${name}`;
    }
  }

  #use(from: Scope, identifier: Identifier, binding: Binding): void {
    const home = binding.scope;
    for (let scope: Scope | null = from; scope && scope !== home; scope = scope.upper) {
      const closure = this.closures.get(scope.block);
      if (closure === undefined || scope.block === home.block) continue;
      // A class can name `arguments` only while it is being defined.
      if (binding.name === 'arguments' && isClass(scope.block)) continue;
      const id = this.#intern(binding, () => this.#describe(binding));
      const { cell, reassigned } = this.variables[id] ?? {};
      (cell?.[0] === 0 ? closure.module : closure.free).add(id);
      if (reassigned) this.sharedUses.add(identifier);
      if (cell && !seesAccessor(home.block, scope.block)) closure.opaque = true;
      if (binding.name === 'arguments') closure.bound = 'arguments';
      if (this.#evalCallees.has(identifier)) closure.bound = 'eval';
      // Compiled alone, a declaration's name would always mean the function itself.
      if (reassigned && binding.defs.map(({ node }) => node).includes(scope.block)) {
        closure.bound = `its own name, ${binding.name}, which is reassigned`;
      }
    }
  }

  #intern(key: Binding | string, describe: () => Variable): number {
    let id = this.#ids.get(key);
    if (id === undefined) {
      id = this.variables.length;
      this.variables.push(describe());
      this.#ids.set(key, id);
    }
    return id;
  }

  #describe(binding: Binding): Variable {
    const { name, scope, defs } = binding;
    const [definition] = defs;
    const origin = this.#edits.origin((definition?.name ?? scope.block).start);
    const original = definition && origin.name !== null && origin.name !== name ? origin.name : undefined;
    const start = scope.block === this.#main ? definition?.name.start : undefined;
    const variable = { name, at: origin.at, original, start };
    const declaration = definition?.parent;
    const isConstant =
      definition === undefined ||
      scope.type === 'class' ||
      scope.type === 'function-expression-name' ||
      (declaration?.type === 'VariableDeclaration' && declaration.kind === 'const');
    const reassigned =
      !isConstant &&
      (defs.length > 1 ||
        this.#seenByEval.has(binding) ||
        (declaration != null && this.#declaredInLoop.has(declaration)) ||
        binding.references.some((reference) => reference.isWrite() && reference.init !== true));
    if (reassigned) return { ...variable, reassigned, cell: this.#addCell(scope) };
    if (scope.block !== this.#main) return variable;

    // A setter costs the optimiser its proof that the variable is constant, so code gets none.
    const value = definition?.node.type === 'VariableDeclarator' ? definition.node.init : definition?.node;
    const isCode = value != null && (isFunction(value) || isClass(value));
    return { ...variable, cell: this.#addCell(scope), readOnly: isConstant || isCode ? true : undefined };
  }

  /** Gives the variable that is being described a place in its scope's accessor. */
  #addCell(scope: Scope): [number, number] {
    let id = scope.block === this.#main ? 0 : this.#scopeIds.get(scope);
    if (id === undefined) {
      id = this.scopes.push([]) - 1;
      this.#scopeIds.set(scope, id);
      this.accessors.set(scope.block, [...(this.accessors.get(scope.block) ?? []), id]);
    }
    const cells = this.scopes[id];
    assert(cells, 'a numbered scope has a list of cells');
    return [id, cells.push(this.variables.length) - 1];
  }
}

/** A method's text includes its key, which may not compile away from where it stands. */
function boundByKey(node: AnyNode, parent: AnyNode | undefined): string | undefined {
  if (parent === undefined || !isMethod(parent) || parent.value !== node) return undefined;
  let bound: string | undefined;
  walk<AnyNode>(parent.key, ({ type }) => {
    if (/^(Private|Await|Yield|Super)/.test(type)) bound = 'a private name, await, yield or super in its key';
  });
  return bound;
}

function declares(node: ClassNode, name: string): boolean {
  return node.body.body.some(
    (member) =>
      member.type !== 'StaticBlock' && member.key.type === 'PrivateIdentifier' && member.key.name === name,
  );
}

/** An accessor is declared in a body, out of sight of the parameters or the loop's head. */
function seesAccessor(home: AnyNode, closure: AnyNode): boolean {
  const body = 'body' in home ? home.body : undefined;
  return body === undefined || Array.isArray(body) || contains(body, closure);
}

function visibleFrom(scope: Scope): Binding[] {
  const visible = new Map<string, Binding>();
  for (let outer: Scope | null = scope; outer; outer = outer.upper) {
    for (const binding of outer.variables) {
      if (binding.defs.length > 0 && !visible.has(binding.name)) visible.set(binding.name, binding);
    }
  }
  return [...visible.values()];
}
