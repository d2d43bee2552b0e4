/**
 * Inserts the code through which a checkpoint sees closures and private members. With `$` for the prefix:
 *
 * - A function that uses variables from outside starts with `if (typeof $p === "function") return $p(reader);`.
 *   `$p`, the probe, is set only while no service code is meant to run. So making a closure costs nothing extra.
 * - A scope whose variables are shared and reassigned declares an accessor, `$s1`, `$s2` and so on.
 * - A class hands `$x.class` a reader and an accessor of its private members. Under the probe its constructor
 *   makes a blank instance.
 *
 * Both tests use `typeof`, so that a function whose text is evaluated somewhere else still runs.
 */
import type { AnyNode, Pattern, PropertyDefinition } from 'acorn';
import { assert } from '../../../base/assert.js';
import { walk } from '../walk.js';
import type { Analysis, Closure } from './analysis.js';
import type { Edits } from './edits.js';
import { fieldsOf } from './fields.js';
import type { Identities } from './identity.js';
import { markerOf, PATTERN_ITEMS, type Private, type Site, type Table, TABLE_VERSION } from './table.js';
import { type ClassNode, type FunctionNode, isClass, isFunction, isLoop, isMethod } from './tree.js';

/** From the end of an arrow function's last parameter, or from its start, to the end of `=>`. */
const TO_ARROW = /(?:\/\*[^]*?\*\/|\/\/.*|[^=])*?=>/y;
/** From the end of a switch's discriminant to the brace that opens its cases. */
const TO_BRACE = /(?:\/\*[^]*?\*\/|\/\/.*|[^{])*?\{/y;
const STATIC = /static\s*/y;

export class Rewriter {
  readonly #code: string;
  readonly #edits: Edits;
  readonly #analysis: Analysis;
  readonly #identities: Identities;
  readonly #prefix: string;
  readonly #probing: string;
  readonly #sites: Site[] = [];
  /** What to insert on leaving each node, innermost first. */
  readonly #closers = new Map<AnyNode, [offset: number, text: string][]>();
  /** Functions that run under the probe. */
  readonly #probed = new Set<AnyNode>();

  constructor(code: string, edits: Edits, analysis: Analysis, identities: Identities) {
    this.#identities = identities;
    this.#code = code;
    this.#edits = edits;
    this.#analysis = analysis;
    let prefix = '$ls';
    while (code.includes(prefix)) prefix += '_';
    this.#prefix = prefix;
    this.#probing = `typeof ${prefix}p==="function"`;
  }

  rewrite(main: FunctionNode, runtime: string): void {
    const $ = this.#prefix;
    const register = `${$}x.bundle(${$}t(),${this.#accessor(0)},${$}v=>{${$}p=${$}v});`;
    this.#edits.insert(startOfBody(main), `;var ${$}p;const ${$}x=${runtime}.expose;${register}`);
    walk<AnyNode>(
      main.body,
      (node, ancestors) => this.#enter(node, ancestors),
      (node) => this.#closers.get(node)?.forEach(([offset, text]) => this.#edits.insert(offset, text)),
    );
    const { variables, scopes } = this.#analysis;
    const moved = this.#edits.moved(this.#sites.map(({ start }) => start));
    const sites = this.#sites.map((site) => ({ ...site, start: moved.get(site.start) ?? 0 }));
    const files = this.#edits.ownFiles();
    const table: Table = {
      version: TABLE_VERSION,
      prefix: $,
      variables,
      scopes,
      sites,
      files,
      digest: this.#identities.digestOf(main),
    };
    this.#edits.insert(main.end - 1, `;function ${$}t(){return ${literal(JSON.stringify(table))}}`);
  }

  #enter(node: AnyNode, ancestors: readonly AnyNode[]): void {
    const parent = ancestors.at(-1);
    if (parent === undefined) return;
    if (parent.type === 'PropertyDefinition' && parent.value === node)
      this.#initialiser(node, parent, ancestors);
    if (parent.type === 'Property' && parent.computed && parent.key === node) this.#key(node, ancestors);
    if (parent.type === 'MethodDefinition' && parent.computed && parent.key === node)
      this.#skipUnderProbe(node);
    if (isLoop(parent) && parent.body === node && this.#analysis.accessors.has(parent)) {
      this.#wrap(node, `{${this.#declareAccessors(parent)}`, '}');
    }

    if (isFunction(node)) this.#function(node, parent, ancestors);
    else if (isClass(node)) this.#class(node, ancestors);
    else if (this.#analysis.accessors.has(node)) this.#block(node);
    else if (this.#analysis.sharedUses.has(node) && isCallee(node, parent)) {
      // A restored closure finds such a variable through `with`, which would pass its object as `this`.
      if (node.type === 'Identifier' && node.name !== 'eval') this.#wrap(node, '(0,', ')');
    }
  }

  #wrap(node: AnyNode, before: string, after: string): void {
    this.#edits.insert(node.start, before);
    this.#close(node, node.end, after);
  }

  #close(node: AnyNode, offset: number, text: string): void {
    this.#closers.set(node, [[offset, text], ...(this.#closers.get(node) ?? [])]);
  }

  #skipUnderProbe(node: AnyNode): void {
    this.#wrap(node, `${this.#probing}?void 0:(`, ')');
  }

  /** A computed key runs under the probe if it names a method that is restored, or lies among parameters. */
  #key(key: AnyNode, ancestors: readonly AnyNode[]): void {
    const [holder, property] = ancestors.slice(-2);
    const owner = ancestors.findLast(isFunction);
    const inParameters =
      holder?.type === 'ObjectPattern' && owner !== undefined && key.end <= owner.body.start;
    if (inParameters ? this.#probed.has(owner) : property && isMethod(property)) this.#skipUnderProbe(key);
  }

  #initialiser(value: AnyNode, field: PropertyDefinition, ancestors: readonly AnyNode[]): void {
    const owner = ancestors.findLast(isClass);
    if (field.static || !owner || !hasBrand(owner) || isFunction(value) || value.type === 'Literal') return;
    this.#skipUnderProbe(value);
    if (value.type !== 'ClassExpression' || value.id || field.computed) return;
    // An anonymous class takes the field's name only where it is the whole initialiser.
    const { key } = field;
    const text = this.#code.slice(key.start, key.end);
    const name = key.type === 'Literal' ? text : literal(text);
    this.#wrap(value, `{[${name}]:`, `}[${name}]`);
  }

  #function(node: FunctionNode, parent: AnyNode, ancestors: readonly AnyNode[]): void {
    const closure = this.#closure(node);
    const owner = ancestors.at(-3);
    const isConstructor = parent.type === 'MethodDefinition' && parent.kind === 'constructor';
    const method = isMethod(parent) && parent.value === node;
    this.#sites[closure.id] = {
      form: method ? 'method' : 'function',
      ...this.#shared(node, closure, ancestors),
      parameters: countParameters(node.params),
      generator: node.generator || undefined,
      async: node.async || undefined,
    };

    let prologue = '';
    if (isConstructor && owner && isClass(owner)) {
      if (hasBrand(owner)) prologue = `if(${this.#probing})return${owner.superClass ? ' super()' : ''};`;
    } else if (closure.free.size > 0 && !closure.opaque) {
      prologue = `if(${this.#probing})return ${this.#prefix}p(${this.#reader(closure)});`;
    }
    if (prologue !== '') this.#probed.add(node);
    prologue += this.#declareAccessors(node);

    // V8 guesses names for stack traces from the text round a function, which a restored closure lacks.
    if (!method && !node.id && mayGetGuessedName(node, parent)) this.#wrap(node, '(f=>f)(', ')');

    const marker = markerOf(this.#prefix, closure.id);
    if (node.body.type === 'BlockStatement') {
      if (prologue !== '') this.#edits.insert(startOfBody(node), `;${prologue}`);
      this.#close(node, node.end - 1, marker.slice(0, -1));
    } else {
      this.#edits.insert(this.#skip(TO_ARROW, node.params.at(-1)?.end ?? node.start), `{${prologue}return(`);
      this.#close(node, node.end, `)${marker}`);
    }
  }

  #class(node: ClassNode, ancestors: readonly AnyNode[]): void {
    const $ = this.#prefix;
    const closure = this.#closure(node);
    const privates: Private[] = [];
    let parameters: number | undefined;
    for (const member of node.body.body) {
      if (member.type === 'StaticBlock') continue;
      const method = member.type === 'MethodDefinition';
      if (method && member.kind === 'constructor') parameters = countParameters(member.value.params);
      if (member.key.type !== 'PrivateIdentifier') continue;
      const { name } = member.key;
      if (method && (member.kind !== 'method' || !this.#analysis.privateValues.has(name))) continue;
      privates.push({ name: `#${name}`, static: member.static || undefined, method: method || undefined });
    }
    const derived = node.superClass ? true : undefined;
    const listed = privates.length > 0 ? privates : undefined;
    this.#sites[closure.id] = {
      form: 'class',
      ...this.#shared(node, closure, ancestors),
      ...fieldsOf(node, this.#code, this.#analysis),
      parameters,
      privates: listed,
      derived,
    };

    const brand = brandOf(node);
    const members = privates.map(({ name, method }) => ({ place: `${$}o.${name}`, readOnly: method }));
    const parts = [
      closure.free.size > 0 && !closure.opaque ? this.#reader(closure) : 'void 0',
      listed ? `(${$}o,${$}i,${$}v)=>${this.#cases(members)}` : 'void 0',
      brand === undefined ? 'void 0' : `${$}o=>#${brand} in ${$}o`,
    ];
    const register = `${$}x.class(this,${closure.id},${parts.join(',')})`;
    this.#edits.insert(node.body.start + 1, `static{if(typeof ${$}x==="object")${register}}`);
  }

  #block(node: AnyNode): void {
    if (node.type === 'BlockStatement') this.#edits.insert(node.start + 1, this.#declareAccessors(node));
    else if (node.type === 'CatchClause')
      this.#edits.insert(node.body.start + 1, this.#declareAccessors(node));
    else if (node.type === 'StaticBlock') {
      this.#edits.insert(this.#skip(TO_BRACE, node.start), this.#declareAccessors(node));
    } else if (node.type === 'SwitchStatement') {
      // No statement of a switch always runs, but the test of its first case does. NaN matches nothing.
      for (const scope of this.#analysis.accessors.get(node) ?? []) {
        const name = `${this.#prefix}s${scope}`;
        this.#wrap(node, `{let ${name};`, '}');
        this.#edits.insert(
          this.#skip(TO_BRACE, node.discriminant.end),
          `case(${name}=${this.#accessor(scope)},0/0):`,
        );
      }
    }
  }

  #closure(node: AnyNode): Closure {
    const closure = this.#analysis.closures.get(node);
    assert(closure, 'the analysis has seen every function and class');
    return closure;
  }

  #shared(
    node: AnyNode,
    { free, module, bound, opaque }: Closure,
    ancestors: readonly AnyNode[],
  ): Omit<Site, 'form'> {
    const list = (ids: Set<number>): number[] | undefined => (ids.size > 0 ? [...ids] : undefined);
    const parent = ancestors.at(-1);
    // A method's text starts with its key, and leaves out `static`.
    const whole = parent && isMethod(parent) && parent.value === node ? parent : node;
    const start = 'static' in whole && whole.static ? this.#skip(STATIC, whole.start) : whole.start;
    return {
      at: this.#edits.origin(node.start).at,
      name: this.#identities.nameOf(node, ancestors),
      digest: this.#identities.digestOf(whole),
      start,
      free: list(free),
      module: list(module),
      bound,
      opaque,
    };
  }

  #reader(closure: Closure): string {
    const places = [...closure.free].map((id) => {
      const { name = '', cell } = this.#analysis.variables[id] ?? {};
      return { place: cell ? `${this.#prefix}s${cell[0]}` : name, readOnly: true };
    });
    return `${this.#prefix}i=>${this.#cases(places)}`;
  }

  #declareAccessors(node: AnyNode): string {
    const scopes = this.#analysis.accessors.get(node) ?? [];
    return scopes.map((scope) => `const ${this.#prefix}s${scope}=${this.#accessor(scope)};`).join('');
  }

  #accessor(scope: number): string {
    const places = (this.#analysis.scopes[scope] ?? []).map((id) => {
      const { name = '', readOnly } = this.#analysis.variables[id] ?? {};
      return { place: name, readOnly };
    });
    return `(${this.#prefix}i,${this.#prefix}v)=>${this.#cases(places)}`;
  }

  /** A body that reads place `i`, or for `~i` sets it. */
  #cases(places: readonly { place: string; readOnly: boolean | undefined }[]): string {
    const cases = places.map(({ place, readOnly }, index) => {
      const write = readOnly ? '' : `case ${~index}:${place}=${this.#prefix}v;return;`;
      return `case ${index}:return ${place};${write}`;
    });
    return `{switch(${this.#prefix}i){${cases.join('')}}}`;
  }

  #skip(pattern: RegExp, offset: number): number {
    pattern.lastIndex = offset;
    assert(pattern.test(this.#code), 'the text has the token that the tree implies');
    return pattern.lastIndex;
  }
}

/** After the directives, which must stay first. */
function startOfBody({ body }: FunctionNode): number {
  const statements = body.type === 'BlockStatement' ? body.body : [];
  return statements.findLast((statement) => 'directive' in statement)?.end ?? body.start + 1;
}

function literal(text: string): string {
  return JSON.stringify(text).replace(
    /[^ -~]/g,
    (unit) => `\\u${unit.charCodeAt(0).toString(16).padStart(4, '0')}`,
  );
}

function countParameters(parameters: readonly Pattern[]): number | undefined {
  if (parameters.every(({ type }) => type === 'Identifier')) return undefined;
  const last = parameters.at(-1);
  const takesApart = last?.type === 'RestElement' && last.argument.type !== 'Identifier';
  return parameters.length + (takesApart ? PATTERN_ITEMS : 0);
}

/** The private name that an instance gets first: methods come before fields. */
function brandOf(node: ClassNode): string | undefined {
  let field: string | undefined;
  for (const member of node.body.body) {
    if (member.type === 'StaticBlock' || member.static || member.key.type !== 'PrivateIdentifier') continue;
    if (member.type === 'MethodDefinition') return member.key.name;
    field ??= member.key.name;
  }
  return field;
}

function hasBrand(node: ClassNode): boolean {
  return brandOf(node) !== undefined;
}

function isCallee(node: AnyNode, parent: AnyNode): boolean {
  if (parent.type === 'TaggedTemplateExpression') return parent.tag === node;
  return parent.type === 'CallExpression' && parent.callee === node;
}

/** False where the language names an anonymous function, and where V8 makes no guess. */
function mayGetGuessedName(node: AnyNode, parent: AnyNode): boolean {
  switch (parent.type) {
    case 'VariableDeclarator':
      return parent.id.type !== 'Identifier';
    case 'AssignmentExpression':
      return parent.left.type !== 'Identifier' || !['=', '&&=', '||=', '??='].includes(parent.operator);
    case 'AssignmentPattern':
      return parent.left.type !== 'Identifier';
    case 'Property':
    case 'PropertyDefinition':
      return false;
    case 'CallExpression':
      return parent.callee !== node && (parent.optional || parent.arguments.at(-1) !== node);
    case 'NewExpression':
      return parent.callee !== node;
    case 'MemberExpression':
      // `new function () {}.x()` would construct the wrapper.
      return parent.object !== node;
    default:
      return true;
  }
}
