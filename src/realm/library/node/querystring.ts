import { isObject } from '../kind.js';
import { percentDecode } from '../web/search-params.js';

type Query = Record<string, string | string[] | undefined>;

interface Options {
  maxKeys?: number;
  decodeURIComponent?: (text: string) => string;
  encodeURIComponent?: (text: string) => string;
}

export function escape(text: string): string {
  return encodeURIComponent(text);
}

export function unescape(text: string): string {
  return percentDecode(text);
}

export function parse(
  text: unknown,
  between?: string | null,
  equals?: string | null,
  options: Options = {},
): Query {
  const { maxKeys = 1000, decodeURIComponent: read = unescape } = options;
  const query = Object.create(null) as Query;
  if (typeof text !== 'string') return query;
  for (const field of text.split(between ?? '&', maxKeys > 0 && maxKeys < Infinity ? maxKeys : undefined)) {
    if (field === '') continue;
    const [first = '', ...rest] = field.split(equals ?? '=');
    const [name = '', value = ''] = [first, rest.join(equals ?? '=')].map((part) =>
      read(part.replaceAll('+', '%20')),
    );
    const known = query[name];
    if (Array.isArray(known)) known.push(value);
    else query[name] = known === undefined ? value : [known, value];
  }
  return query;
}

function primitiveText(value: unknown): string {
  const isShown = ['string', 'bigint', 'boolean'].includes(typeof value) || Number.isFinite(value);
  return isShown ? String(value) : '';
}

export function stringify(
  query: unknown,
  between?: string | null,
  equals?: string | null,
  options: Options = {},
): string {
  const { encodeURIComponent: write = escape } = options;
  const fields = Object.entries(isObject(query) ? query : {}).flatMap(([name, values]: [string, unknown]) =>
    [values].flat().map((value) => write(name) + (equals ?? '=') + write(primitiveText(value))),
  );
  return fields.join(between ?? '&');
}

export { parse as decode, stringify as encode };
