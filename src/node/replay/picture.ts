/** A value as it was at one moment, for a person and as JSON, in bounded time and space. */
import { encodeValue } from '../../base/value.js';
import { isObject } from '../../realm/outside/state/format.js';
import type { Lens } from '../../realm/outside/state/lens.js';
import { atomOf, isName, literal, Note, type Outline, outlineOf } from './outline.js';
import { originalOf } from './views.js';

export interface Limits {
  readonly depth: number;
  /** Of one object, of one string, and in all. */
  readonly parts: number;
  readonly characters: number;
  readonly values: number;
}

/** Drawing is recursive, and so is `JSON.stringify`. */
export const MAX_DEPTH = 200;
export const WHOLE: Limits = { depth: MAX_DEPTH, parts: Infinity, characters: Infinity, values: Infinity };
export const SCREENFUL: Limits = { depth: 8, parts: 100, characters: 500, values: 1000 };
export const BRIEF: Limits = { depth: 4, parts: 20, characters: 200, values: 60 };

const WIDTH = 100;
/** Fewer parts of each object than this show too little, so from here on it is the depth that gives way. */
const MIN_PARTS = 6;

interface Drawn {
  readonly text: string;
  readonly json: unknown;
}

const tagged = (kind: string, data: unknown): object => ({ $: kind, v: data });

function wrapped(open: string, parts: readonly string[], close: string): string {
  if (parts.length === 0) return open + close;
  const length = parts.reduce((sum, part) => sum + part.length + 2, open.length);
  if (length <= WIDTH - 20 && !parts.some((part) => part.includes('\n')))
    return `${open} ${parts.join(', ')} ${close}`;
  const lines: string[] = [];
  const areShort = parts.every((part) => part.length <= 16);
  for (const part of parts) {
    const last = lines.at(-1);
    if (areShort && last !== undefined && last.length < WIDTH - 40)
      lines[lines.length - 1] = `${last}, ${part}`;
    else lines.push(part);
  }
  return `${open}\n  ${lines.join(',\n').replaceAll('\n', '\n  ')}\n${close}`;
}

function textOf({ kind, name, size }: Outline, parts: readonly string[]): string {
  if (kind === 'Array') return wrapped(name === 'Array' ? '[' : `${name}(${size}) [`, parts, ']');
  if (kind === 'Map' || kind === 'Set') return wrapped(`${name}(${size}) {`, parts, '}');
  if (kind === 'Function') return parts.length === 0 ? `[${name}]` : wrapped(`[${name}] {`, parts, '}');
  return wrapped(name === 'Object' ? '{' : `${name} {`, parts, '}');
}

function jsonOf({ kind, name }: Outline, items: unknown[], named: [string, unknown][]): unknown {
  const fields = Object.fromEntries(named);
  if (kind === 'Function') return { ...fields, ...tagged(kind, name) };
  if (kind === 'Error' || (kind === 'Object' && '$' in fields)) return tagged(kind, fields);
  if (kind === 'Object') return fields;
  return kind === 'Array' && named.length === 0 ? items : { ...fields, ...tagged(kind, items) };
}

/** One attempt at a picture. Each object is drawn once, so that no sharing can unfold without end. */
class Drawing {
  isCut = false;
  #room: number;
  readonly #paths = new Map<object, string>();
  readonly #ancestors = new Set<object>();

  constructor(
    private readonly lens: Lens | undefined,
    private readonly limits: Limits,
  ) {
    this.#room = limits.values;
  }

  get isFull(): boolean {
    return this.#room < 0;
  }

  draw(given: unknown, path: string): Drawn {
    this.#room--;
    const value = originalOf(given);
    const note = Note.textOf(value);
    if (note !== undefined) return { text: `[${note}]`, json: tagged('Note', note) };
    const atom = atomOf(value);
    if (!isObject(value) || atom !== value) return this.#atom(atom);
    const earlier = this.#paths.get(value);
    if (earlier === undefined) return this.#object(value, path);
    const text = `[${this.#ancestors.has(value) ? 'Circular' : 'Same as'} ${earlier}]`;
    return { text, json: tagged('Same', earlier) };
  }

  #atom(atom: unknown): Drawn {
    if (typeof atom === 'symbol') return { text: literal(atom), json: tagged('symbol', atom.description) };
    if (Number.isFinite(atom) && atom !== 0) return { text: literal(atom), json: atom };
    if (typeof atom !== 'string')
      return { text: literal(atom), json: JSON.parse(encodeValue(atom, '', Infinity).replace(/^~/, '')) };
    const more = atom.length - this.limits.characters;
    if (more <= 0) return { text: literal(atom), json: atom };
    this.isCut = true;
    const start = atom.slice(0, this.limits.characters);
    return { text: `${literal(start)}… ${more} more characters`, json: { ...tagged('More', more), start } };
  }

  #object(object: object, path: string): Drawn {
    const outline = outlineOf(object, this.lens);
    const most = this.#ancestors.size < this.limits.depth ? this.limits.parts : 0;
    const [texts, items, fields] = [[] as string[], [] as unknown[], [] as [string, unknown][]];
    if (most > 0 && outline.count > 0) this.#paths.set(object, path);
    this.#ancestors.add(object);
    for (const part of outline.parts()) {
      if (texts.length >= most || this.isFull) break;
      const key = part.kind === 'entry' ? this.draw(part.key, `${path}.keys()[${items.length}]`) : undefined;
      const { text, json } = this.draw(part.value, path + part.step);
      if (part.kind === 'field') {
        const isBare = part.step.startsWith('.') && isName(part.name);
        texts.push(`${isBare ? part.name : literal(part.name)}: ${text}`);
        fields.push([part.name, json]);
      } else {
        texts.push(key ? `${key.text} => ${text}` : text);
        items.push(key ? [key.json, json] : json);
      }
    }
    this.#ancestors.delete(object);
    const more = outline.count - texts.length;
    if (more > 0) {
      this.isCut = true;
      texts.push(`… ${more} more`);
      if (outline.size > 0) items.push(tagged('More', more));
      else fields.push(['…', tagged('More', more)]);
    }
    return { text: textOf(outline, texts), json: jsonOf(outline, items, fields) };
  }
}

export class Picture {
  private constructor(
    readonly text: string,
    readonly json: unknown,
    /** Whether the limits left anything out. */
    readonly isCut: boolean,
  ) {}

  static of(value: unknown, limits: Limits, lens?: Lens): Picture {
    return Picture.#fitted(limits, lens, (drawing) => drawing.draw(value, 'value'));
  }

  /** Several values, each under its name. */
  static ofAll(roots: ReadonlyMap<string, unknown>, limits: Limits, lens?: Lens): Picture {
    return Picture.#fitted(limits, lens, (drawing) => {
      const drawn = [...roots].map(([name, value]) => ({ name, ...drawing.draw(value, name) }));
      return {
        text: drawn.map(({ name, text }) => `${name} = ${text}`).join('\n'),
        json: Object.fromEntries(drawn.map(({ name, json }) => [name, json])),
      };
    });
  }

  /** Shows less of everything until it fits, so that one large part does not crowd out those after it. */
  static #fitted(limits: Limits, lens: Lens | undefined, draw: (drawing: Drawing) => Drawn): Picture {
    for (let { parts, depth } = limits; ;) {
      const drawing = new Drawing(lens, { ...limits, parts, depth });
      const { text, json } = draw(drawing);
      if (!drawing.isFull || depth <= 1) return new Picture(text, json, drawing.isCut);
      if (parts > MIN_PARTS) parts = Math.max(MIN_PARTS, parts >> 1);
      else depth = Math.min(depth - 1, SCREENFUL.depth);
    }
  }

  get line(): string {
    return this.text.replace(/\n */g, ' ');
  }

  toJSON(): unknown {
    return this.json;
  }
}
