/** JSON with comments and trailing commas. It keeps each key's line, and no message shows any of the text. */
import { badOption } from '../../base/bad-option.js';

export interface Member {
  readonly name: string;
  readonly line: number;
  readonly value: Json;
}

/** An object keeps its members as they were written, even two of one name. */
export type Json = string | number | boolean | null | Json[] | { readonly members: readonly Member[] };

const MAX_DEPTH = 16;
const GAP = /\s+|\/\/.*|\/\*[^]*?\*\//y;
const STRING = /"(?:[^"\\\n]|\\.)*"/y;
const LITERAL = /(?:true|false|null|-?(?:0|[1-9]\d*)(?:\.\d+)?(?:[eE][+-]?\d+)?)(?![\w.])/y;

/** What is wrong, by how the rest of the text begins. */
const SLIPS: readonly (readonly [RegExp, string])[] = [
  [/^$/, 'The file ends too soon.'],
  [/^```/, 'Take out the lines of backticks.'],
  [/^['`‘’“”„]/, 'Text goes in straight double quotes.'],
  [/^\/\*/, 'This comment never ends.'],
  [/^#/, 'A comment begins with //.'],
];

class Reader {
  #at = 0;
  line = 1;

  constructor(
    private readonly text: string,
    private readonly file: string,
  ) {}

  document(): Json {
    if (this.#next() === undefined) throw badOption(`${this.file} is empty. With no options, it holds {}.`);
    const value = this.#value(0);
    if (this.#next() !== undefined) this.#fail('The options have ended, so nothing may follow.');
    return value;
  }

  #fail(problem: string): never {
    const slip = SLIPS.find(([pattern]) => pattern.test(this.text.slice(this.#at)));
    throw badOption(`${this.file}:${this.line}: This is not JSON. ${slip?.[1] ?? problem}`);
  }

  #match(pattern: RegExp): string | undefined {
    pattern.lastIndex = this.#at;
    const found = pattern.exec(this.text)?.[0];
    this.#at += found?.length ?? 0;
    return found;
  }

  /** The next character that counts. */
  #next(): string | undefined {
    for (let gap; (gap = this.#match(GAP));) this.line += gap.split('\n').length - 1;
    return this.text[this.#at];
  }

  #skip(mark: string): boolean {
    const isThere = this.#next() === mark;
    if (isThere) this.#at++;
    return isThere;
  }

  #string(): string {
    const source = this.#match(STRING);
    try {
      return JSON.parse(source ?? '') as string;
    } catch {
      return this.#fail(
        source === undefined
          ? 'This text has no closing quote on its line.'
          : 'In text, write a backslash as \\\\ and a tab as \\t. A path may have / on any system.',
      );
    }
  }

  #items<Item>(end: string, item: () => Item): Item[] {
    const items: Item[] = [];
    while (!this.#skip(end)) {
      items.push(item());
      if (!this.#skip(',') && this.#next() !== end) this.#fail(`A comma or ${end} is missing before here.`);
    }
    return items;
  }

  #member(depth: number): Member {
    if (this.#next() !== '"') this.#fail('A name in double quotes is expected, as in "port": 7400.');
    const [line, name] = [this.line, this.#string()];
    if (!this.#skip(':')) this.#fail('A colon is missing after the name.');
    return { name, line, value: this.#value(depth) };
  }

  #value(depth: number): Json {
    if (depth > MAX_DEPTH) throw badOption(`${this.file}:${this.line}: No option is nested so deeply.`);
    if (this.#skip('{')) return { members: this.#items('}', () => this.#member(depth + 1)) };
    if (this.#skip('[')) return this.#items(']', () => this.#value(depth + 1));
    if (this.#next() === '"') return this.#string();
    const literal = this.#match(LITERAL);
    if (literal !== undefined) return JSON.parse(literal) as Json;
    return this.#fail('A value is expected: text in double quotes, a plain number, true, false, […] or {…}.');
  }
}

/** `text` has `\n` between its lines, and `file` is for messages. */
export function parseJson(text: string, file: string): Json {
  return new Reader(text, file).document();
}
