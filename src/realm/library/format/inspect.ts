/** Node's `util.inspect`, without colours, and without what only the engine can see, such as a promise's state. */
import { enumerableKeys, isIndex, isObject, type Kind, kindOf } from '../kind.js';
import { inColumns, plural, quote } from './layout.js';

export interface InspectOptions {
  depth?: number | null;
  breakLength?: number;
  compact?: boolean | number;
  customInspect?: boolean;
  showHidden?: boolean;
  sorted?: boolean;
  maxArrayLength?: number | null;
  maxStringLength?: number | null;
}

/** An object's text is `base open entries close`, or `alone` if it has no entries. */
interface Shape {
  readonly base?: string;
  readonly open?: string;
  readonly alone?: string;
  readonly items?: () => string[];
  readonly isList?: boolean;
}

export const CUSTOM = Symbol.for('nodejs.util.inspect.custom');

function constructorName(value: object): string | undefined {
  for (let link: object | null = value; link !== null; link = Reflect.getPrototypeOf(link)) {
    const type: unknown = Object.getOwnPropertyDescriptor(link, 'constructor')?.value;
    if (typeof type !== 'function' || type.name === '') continue;
    if (Object.prototype.isPrototypeOf.call(type.prototype ?? {}, value)) return type.name;
  }
  return undefined;
}

function labelOf(value: object, kind: string, size = ''): string {
  const name = constructorName(value);
  const tag: unknown = Reflect.get(value, Symbol.toStringTag);
  const isShown = typeof tag === 'string' && tag !== '' && tag !== name;
  const isKey = Object.prototype.propertyIsEnumerable.call(value, Symbol.toStringTag);
  const suffix = isShown && !isKey ? ` [${tag}]` : '';
  return (name === undefined ? `[${kind}${size}: null prototype]` : name + size) + suffix;
}

function describeFunction(value: { name: string }): string {
  if (!/^class[\s{]/.test(Function.prototype.toString.call(value))) {
    return `[${constructorName(value) ?? 'Function'}${value.name === '' ? ' (anonymous)' : `: ${value.name}`}]`;
  }
  const parent = (Object.getPrototypeOf(value) as { name?: string } | null)?.name;
  return `[class ${value.name || '(anonymous)'}${parent ? ` extends ${parent}` : ''}]`;
}

function describeError(error: Error): string {
  const { stack, name } = error as { stack?: unknown; name: unknown };
  let text = typeof stack === 'string' && stack !== '' ? stack : Error.prototype.toString.call(error);
  const type = constructorName(error);
  if (type?.endsWith('Error') && typeof name === 'string' && text.startsWith(name) && !name.includes(type))
    text = type.includes(name)
      ? type + text.slice(name.length)
      : `${type} [${name}]${text.slice(name.length)}`;
  return text.includes('\n    at ') ? text : `[${text}]`;
}

class Inspector {
  private readonly parents: object[] = [];
  private readonly circular: object[] = [];
  private readonly maxDepth: number;
  private readonly maxItems: number;
  private readonly breakLength: number;
  private indent = 0;
  /** The depth of the object that was opened last, which tells how many levels lie inside the current one. */
  private lastDepth = 0;

  constructor(private readonly options: InspectOptions) {
    this.maxDepth = options.depth === null ? Infinity : (options.depth ?? 2);
    this.maxItems = options.maxArrayLength === null ? Infinity : (options.maxArrayLength ?? 100);
    this.breakLength = options.breakLength ?? 80;
  }

  value(value: unknown, depth: number): string {
    if (typeof value === 'string') return this.string(value);
    if (typeof value === 'bigint') return `${value}n`;
    if (!isObject(value) && typeof value !== 'function') return Object.is(value, -0) ? '-0' : String(value);
    const custom = this.custom(value, depth);
    if (custom !== undefined) return custom;
    if (!this.parents.includes(value)) return this.object(value, depth);
    if (!this.circular.includes(value)) this.circular.push(value);
    return `[Circular *${this.circular.indexOf(value) + 1}]`;
  }

  private string(whole: string): string {
    const { maxStringLength = 10_000 } = this.options;
    const text = whole.slice(0, maxStringLength ?? Infinity);
    const rest = whole.length - text.length;
    const isLong = text.length > 16 && text.length > this.breakLength - this.indent - 4;
    const lines = isLong ? text.split(/(?<=\n)/) : [text];
    const more = rest > 0 ? `... ${plural(rest, 'more character')}` : '';
    return lines.map(quote).join(` +${this.newLine()}  `) + more;
  }

  private newLine(): string {
    return `\n${' '.repeat(this.indent)}`;
  }

  private custom(value: object, depth: number): string | undefined {
    if (this.options.customInspect === false) return undefined;
    const { [CUSTOM]: method, constructor } = value as {
      [CUSTOM]?: unknown;
      constructor?: { prototype?: unknown };
    };
    if (typeof method !== 'function' || constructor?.prototype === value) return undefined;
    const options = { ...this.options, depth: this.maxDepth, stylize: (text: string) => text };
    const result: unknown = method.call(value, this.maxDepth - depth, options, inspect);
    if (result === value) return undefined;
    return typeof result === 'string' ? result.replaceAll('\n', this.newLine()) : this.value(result, depth);
  }

  private nested(value: unknown, depth: number): string {
    this.indent += 2;
    const text = this.value(value, depth + 1);
    this.indent -= 2;
    return text;
  }

  private limited<Item>(items: Iterable<Item>, count: number, show: (item: Item) => string): string[] {
    const shown: string[] = [];
    for (const item of items) {
      if (shown.length >= this.maxItems)
        return [...shown, `... ${plural(count - shown.length, 'more item')}`];
      shown.push(show(item));
    }
    return shown;
  }

  private elements(array: unknown[], depth: number): string[] {
    const shown: string[] = [];
    let next = 0;
    for (const index of [...Object.keys(array).filter(isIndex).map(Number), array.length]) {
      if (index > next && shown.length < this.maxItems) {
        shown.push(`<${plural(index - next, 'empty item')}>`);
        next = index;
      }
      if (index === array.length || shown.length >= this.maxItems) break;
      shown.push(this.held(array, String(index), depth));
      next++;
    }
    return next < array.length ? [...shown, `... ${plural(array.length - next, 'more item')}`] : shown;
  }

  private held(holder: object, key: string | symbol, depth: number): string {
    const found: { get?: unknown; set?: unknown; value?: unknown } = Object.getOwnPropertyDescriptor(
      holder,
      key,
    ) ?? {
      value: Reflect.get(holder, key) as unknown,
    };
    if (found.get !== undefined) return found.set === undefined ? '[Getter]' : '[Getter/Setter]';
    return found.set === undefined ? this.nested(found.value, depth) : '[Setter]';
  }

  private property(holder: object, key: string | symbol, depth: number): string {
    const isPlain = typeof key === 'string' && Object.prototype.propertyIsEnumerable.call(holder, key);
    const name = !isPlain ? `[${String(key)}]` : /^[a-z_]\w*$/i.test(key) ? key : quote(key);
    return `${isPlain && key === '__proto__' ? "['__proto__']" : name}: ${this.held(holder, key, depth)}`;
  }

  private shape(value: object, kind: Kind, depth: number): Shape {
    const show = (item: unknown): string => this.nested(item, depth);
    const opening = (size = ''): string => `${labelOf(value, kind, size)} {`;
    const based = (base: string): Shape => ({ base, alone: base });
    if (typeof value === 'function') return based(describeFunction(value));
    switch (kind) {
      case 'Array': {
        const array = value as unknown[];
        const label = labelOf(array, kind, `(${array.length})`);
        const open = label === `Array(${array.length})` ? '[' : `${label} [`;
        return {
          open,
          isList: true,
          items: array.length === 0 ? undefined : () => this.elements(array, depth),
        };
      }
      case 'TypedArray': {
        const { length } = value as Uint8Array;
        const items = length === 0 ? undefined : () => this.limited(value as Uint8Array, length, show);
        return { open: `${labelOf(value, kind, `(${length})`)} [`, isList: true, items };
      }
      case 'Map':
      case 'Set': {
        const { size } = value as Set<unknown>;
        const entry = kind === 'Set' ? show : (pair: unknown) => (pair as unknown[]).map(show).join(' => ');
        const items = size === 0 ? undefined : () => this.limited(value as Set<unknown>, size, entry);
        return { open: opening(`(${size})`), items };
      }
      case 'ArrayBuffer': {
        const bytes = new Uint8Array(value as ArrayBuffer);
        const digits = Array.from(bytes.subarray(0, this.maxItems), (byte) =>
          byte.toString(16).padStart(2, '0'),
        );
        if (bytes.length > digits.length)
          digits.push(`... ${plural(bytes.length - digits.length, 'more byte')}`);
        return {
          open: opening(),
          items: () => [`[Uint8Contents]: <${digits.join(' ')}>`, `byteLength: ${bytes.length}`],
        };
      }
      case 'DataView': {
        const keys = ['byteLength', 'byteOffset', 'buffer'];
        return { open: opening(), items: () => keys.map((key) => `${key}: ${this.held(value, key, depth)}`) };
      }
      case 'WeakMap':
      case 'WeakSet':
      case 'Promise':
        return { open: opening(), items: () => [kind === 'Promise' ? '<unknown>' : '<items unknown>'] };
      case 'Error':
        return based(describeError(value as Error).replaceAll('\n', this.newLine()));
      case 'Date':
      case 'RegExp': {
        const label = labelOf(value, kind);
        const text = value instanceof Date ? (value.toJSON() as string | null) : (value as RegExp).toString();
        return based((label === kind ? '' : `${label} `) + (text ?? 'Invalid Date'));
      }
      case 'Object':
        return { open: opening().replace(/^Object \{$/, '{') };
      default:
        return based(`[${kind}: ${this.value(value.valueOf(), depth)}]`);
    }
  }

  private keysOf(value: object, kind: Kind, base: string): (string | symbol)[] {
    const keys = this.options.showHidden ? Reflect.ownKeys(value) : enumerableKeys(value);
    if (kind === 'Array' || kind === 'TypedArray' || kind === 'String')
      return keys.filter((key) => !isIndex(key));
    if (kind !== 'Error') return keys;
    const isRepeated = (key: string | symbol): boolean =>
      key === 'stack' ||
      ((key === 'name' || key === 'message') && base.includes(String(Reflect.get(value, key))));
    const hidden = ['cause', 'errors'].filter((key) => Object.hasOwn(value, key) && !keys.includes(key));
    return [...keys.filter((key) => !isRepeated(key)), ...hidden];
  }

  private object(value: object, depth: number): string {
    const kind = kindOf(value);
    const shape = this.shape(value, kind, depth);
    const { base = '', open = '{', alone, items, isList = false } = shape;
    const keys = this.keysOf(value, kind, base);
    if (keys.length === 0 && items === undefined) return alone ?? open + (isList ? ']' : '}');
    if (depth > this.maxDepth) {
      const label = labelOf(value, kind);
      return label.startsWith('[') ? label : `[${label}]`;
    }

    this.parents.push(value);
    this.lastDepth = depth;
    const entries = [...(items?.() ?? []), ...keys.map((key) => this.property(value, key, depth))];
    this.parents.pop();
    if (this.options.sorted && !isList) entries.sort();
    const reference = this.circular.includes(value) ? `<ref *${this.circular.indexOf(value) + 1}>` : '';
    return this.arrange(value, entries, { ...shape, base: `${reference} ${base}`.trim() }, depth);
  }

  private arrange(value: object, entries: string[], shape: Shape, depth: number): string {
    const { base = '', open = '{', isList = false } = shape;
    const { compact = 3 } = this.options;
    const levels = compact === true ? Infinity : Number(compact);
    const start = base === '' ? open : `${base} ${open}`;
    const close = isList ? ']' : '}';
    let lines = entries;
    if (isList && entries.length > 6 && levels >= 1 && compact !== true) {
      const items = entries.slice(0, entries.length > this.maxItems ? -1 : undefined);
      const isNumeric = entries.every((_, at) =>
        ['number', 'bigint'].includes(typeof Reflect.get(value, at)),
      );
      lines = [...inColumns(items, this.breakLength, this.indent, isNumeric), ...entries.slice(items.length)];
    }
    if (this.lastDepth - depth < levels && lines.length === entries.length) {
      const width = lines.reduce(
        (sum, line) => sum + line.length + 2,
        this.indent + open.length + base.length + 10,
      );
      const joined = width <= this.breakLength ? `${start} ${lines.join(', ')} ${close}` : '\n';
      if (!joined.includes('\n')) return joined;
    }
    const newLine = this.newLine();
    return `${start}${newLine}  ${lines.join(`,${newLine}  `)}${newLine}${close}`;
  }
}

export function inspect(value: unknown, options?: InspectOptions | boolean, depth?: number | null): string {
  return new Inspector(isObject(options) ? options : { showHidden: options, depth }).value(value, 0);
}
