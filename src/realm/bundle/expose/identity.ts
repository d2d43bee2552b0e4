/** What tells an upgrade that a function of one bundle is a function of another: its name, and its text. */
import { hash } from 'node:crypto';
import { type AnyNode, type Token, tokTypes } from 'acorn';
import type { Edits } from './edits.js';
import { isClass, isFunction } from './tree.js';

const DIGEST_CHARACTERS = 11;

export class Identities {
  readonly #code: string;
  readonly #edits: Edits;
  /** The bundle's tokens alone, with the names that the sources gave them. */
  readonly #text: string;
  /** For each place in the bundle where a token starts or ends, the same place in that text. */
  readonly #places: Uint32Array;

  constructor(code: string, tokens: readonly Token[], edits: Edits) {
    this.#code = code;
    this.#edits = edits;
    this.#places = new Uint32Array(code.length + 1);
    let length = 0;
    const words = tokens.map((token) => {
      const word = token.type === tokTypes.name ? this.#original(token) : code.slice(token.start, token.end);
      this.#places[token.start] = length;
      this.#places[token.end] = length += word.length + 1;
      return word;
    });
    this.#text = words.join(' ');
  }

  /** The same whatever the comments, the layout, and the numbers that the bundler adds to names. */
  digestOf({ start, end }: AnyNode): string {
    const text = this.#text.slice(this.#places[start], this.#places[end]);
    return hash('sha256', text, 'base64').slice(0, DIGEST_CHARACTERS);
  }

  /** Such as `Book.add.undo`. It ends with a dot if the function has no name of its own. */
  nameOf(node: AnyNode, ancestors: readonly AnyNode[]): string {
    const chain = [...ancestors, node];
    const names = chain.flatMap((each, index) =>
      isFunction(each) || isClass(each) ? [this.#ownName(each, chain[index - 1])] : [],
    );
    return names.slice(-3).join('.');
  }

  #ownName(node: AnyNode, parent: AnyNode | undefined): string {
    if (parent?.type === 'VariableDeclarator' && parent.id.type === 'Identifier')
      return this.#original(parent.id);
    if (parent && 'key' in parent && 'computed' in parent && parent.value === node && !parent.computed) {
      const kind = 'kind' in parent && /^[gs]et$/.test(parent.kind) ? `${parent.kind} ` : '';
      return kind + this.#code.slice(parent.key.start, parent.key.end);
    }
    return 'id' in node && node.id ? this.#original(node.id) : '';
  }

  /** The bundler tells names apart by numbering them, and names a default export after its file. */
  #original({ start, end }: { start: number; end: number }): string {
    const name = this.#code.slice(start, end);
    if (/_default\d*$/.test(name)) return 'default';
    if (!/\d$/.test(name)) return name;
    if (/^(?:import_|require_|init_|__)/.test(name)) return name.replace(/\d+$/, '');
    return this.#edits.origin(start).name ?? name;
  }
}
