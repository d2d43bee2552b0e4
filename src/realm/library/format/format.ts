import { isObject } from '../kind.js';
import { inspect, type InspectOptions } from './inspect.js';

/** Whether the nearest `toString` is the program's own, not the language's. */
function hasOwnText(value: object): boolean {
  const { toString } = value as { toString?: unknown };
  return (
    typeof toString === 'function' && !Function.prototype.toString.call(toString).includes('[native code]')
  );
}

function asJson(value: unknown): string {
  try {
    const text: unknown = JSON.stringify(value);
    return String(text);
  } catch (error) {
    if (error instanceof TypeError && error.message.includes('circular')) return '[Circular]';
    throw error;
  }
}

function substitute(letter: string, value: unknown, options: InspectOptions): string {
  switch (letter) {
    case 's':
      if (typeof value === 'number' || typeof value === 'bigint') return inspect(value);
      return isObject(value) && !hasOwnText(value) ? inspect(value, { ...options, depth: 0 }) : String(value);
    case 'j':
      return asJson(value);
    case 'o':
      return inspect(value, { ...options, showHidden: true, depth: 4 });
    case 'O':
      return inspect(value, options);
    case 'c':
      return '';
    default:
      if (typeof value === 'symbol') return 'NaN';
      if (letter === 'f') return inspect(parseFloat(String(value)));
      if (typeof value === 'bigint') return inspect(value);
      return inspect(letter === 'd' ? Number(value) : parseInt(String(value)));
  }
}

export function formatWithOptions(options: InspectOptions, ...args: unknown[]): string {
  const [template] = args;
  let next = 0;
  const parts: string[] = [];
  if (typeof template === 'string' && args.length > 1) {
    next = 1;
    const fill = (mark: string, letter: string): string =>
      letter === '%' ? '%' : next < args.length ? substitute(letter, args[next++], options) : mark;
    parts.push(template.replace(/%([sdifjoOc%])/g, fill));
  }
  for (const value of args.slice(next))
    parts.push(typeof value === 'string' ? value : inspect(value, options));
  return parts.join(' ');
}

/** Node's `util.format`. */
export function format(...args: unknown[]): string {
  return formatWithOptions({}, ...args);
}
