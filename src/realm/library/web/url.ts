import { textOf } from '../bytes.js';
import { URL_PARTS, type UrlParts } from '../contract.js';
import { coded } from '../errors.js';
import { native, provideInterfaces } from '../system.js';
import { attach, URLSearchParams } from './search-params.js';

function parse(input: unknown, base: unknown): string | undefined {
  return native('parseUrl', textOf(input), base === undefined ? undefined : textOf(base));
}

export class URL {
  static {
    for (const part of URL_PARTS) {
      function get(this: URL): string {
        return this.#parts[part];
      }
      function set(this: URL, value: unknown): void {
        this.#parts = JSON.parse(native('changeUrl', this.#parts.href, part, textOf(value))) as UrlParts;
        if (this.#params !== undefined && (part === 'search' || part === 'href'))
          attach(this.#params, this, this.#parts.search);
      }
      Object.defineProperty(this.prototype, part, {
        get,
        set: part === 'origin' ? undefined : set,
        configurable: true,
      });
    }
  }

  declare href: string;
  declare readonly protocol: string;
  declare readonly hostname: string;
  declare pathname: string;
  declare search: string;
  #parts: UrlParts;
  #params: URLSearchParams | undefined;

  constructor(input: unknown, base?: unknown) {
    const parts = parse(input, base);
    if (parts === undefined)
      throw Object.assign(coded(TypeError, 'ERR_INVALID_URL', 'Invalid URL'), { input: textOf(input) });
    this.#parts = JSON.parse(parts) as UrlParts;
  }

  static canParse(input: unknown, base?: unknown): boolean {
    return parse(input, base) !== undefined;
  }

  static parse(input: unknown, base?: unknown): URL | null {
    return parse(input, base) === undefined ? null : new URL(input, base);
  }

  get searchParams(): URLSearchParams {
    if (this.#params === undefined) attach((this.#params = new URLSearchParams()), this, this.#parts.search);
    return this.#params;
  }

  toString(): string {
    return this.#parts.href;
  }

  toJSON(): string {
    return this.#parts.href;
  }

  [Symbol.for('nodejs.util.inspect.custom')](
    _depth: number,
    _options: object,
    show: (value: unknown) => string,
  ): string {
    const { hash, ...parts } = this.#parts;
    return `URL ${show({ ...parts, searchParams: new URLSearchParams(parts.search), hash })}`;
  }
}

provideInterfaces({ URL });
