import type { FetchResponse } from '../../../base/effects.js';
import { textOf } from '../bytes.js';
import { coded } from '../errors.js';
import { provideInterfaces } from '../system.js';
import { AbortController, type AbortSignal } from './abort.js';
import { Body, type Content, extract, takeContent } from './body.js';
import { freeze, Headers, TOKEN } from './headers.js';
import { URL } from './url.js';

/** Settings that only `fetch` would act on, with their defaults. */
const SETTINGS = {
  cache: 'default',
  credentials: 'same-origin',
  destination: '',
  duplex: 'half',
  integrity: '',
  keepalive: false,
  mode: 'cors',
  redirect: 'follow',
  referrer: 'about:client',
  referrerPolicy: '',
};

interface RequestOptions extends Record<string, unknown> {
  signal?: AbortSignal | null;
}

interface ResponseOptions {
  status?: unknown;
  statusText?: unknown;
  headers?: unknown;
}

function methodOf(method: unknown): string {
  const text = textOf(method);
  if (!TOKEN.test(text)) throw new TypeError(`'${text}' is not a valid HTTP method.`);
  if (/^(?:connect|trace|track)$/i.test(text)) throw new TypeError(`'${text}' HTTP method is unsupported.`);
  return /^(?:delete|get|head|options|post|put)$/i.test(text) ? text.toUpperCase() : text;
}

function urlOf(input: unknown): string {
  const url = URL.parse(input);
  if (url !== null) return url.href;
  const cause = coded(TypeError, 'ERR_INVALID_URL', 'Invalid URL');
  throw new TypeError(`Failed to parse URL from ${textOf(input)}`, { cause });
}

export class Request extends Body {
  static {
    for (const [name, standard] of Object.entries(SETTINGS)) {
      function get(this: Request): unknown {
        return this.#settings[name] ?? standard;
      }
      Object.defineProperty(this.prototype, name, { get, configurable: true });
    }
  }

  readonly #url: string;
  readonly #method: string;
  readonly #settings: Record<string, unknown>;
  #signal: AbortSignal | null | undefined;

  constructor(input: unknown, options: RequestOptions | null = {}) {
    const source = input instanceof Request ? input : undefined;
    const {
      body = null,
      headers = source?.headers,
      method = source?.method ?? 'GET',
      signal,
    } = options ?? {};
    const [url, name] = [source?.url ?? urlOf(input), methodOf(method)];
    const content: [Content, string] =
      body === null && source ? [takeContent(source, false), ''] : extract(body);
    if (content[0] !== null && (name === 'GET' || name === 'HEAD'))
      throw new TypeError('Request with GET/HEAD method cannot have body.');
    super(new Headers(headers), content);
    this.#url = url;
    this.#method = name;
    this.#signal = signal === undefined ? source?.signal : signal;
    this.#settings = source === undefined ? {} : { ...source.#settings };
    for (const key of Object.keys(SETTINGS))
      if (options?.[key] !== undefined) this.#settings[key] = options[key];
  }

  get url(): string {
    return this.#url;
  }

  get method(): string {
    return this.#method;
  }

  get signal(): AbortSignal {
    return (this.#signal ??= new AbortController().signal);
  }

  clone(): Request {
    return new Request(this, { body: takeContent(this, true) });
  }
}

type Head = Omit<FetchResponse, 'body' | 'headers'> & { readonly headers: unknown };

/** The response that a fetch gives. Unlike one that is constructed, it may have any status. */
export let fetched: (head: Head, content: Content) => Response;

export class Response extends Body {
  static {
    fetched = ({ status, statusText, headers, url, redirected }, content) => {
      const response = new Response(content, { headers });
      [response.#status, response.#statusText] = [status, statusText];
      response.#source = { url, redirected };
      freeze(response.headers);
      return response;
    };
  }

  #status: number;
  #statusText: string;
  #source: Pick<Head, 'url' | 'redirected'> | undefined;

  constructor(body: unknown = null, options: ResponseOptions | null = {}) {
    const { status = 200, statusText = '', headers } = options ?? {};
    const code = Math.trunc(Number(status));
    if (!(code >= 200 && code <= 599))
      throw new RangeError('init["status"] must be in the range of 200 to 599, inclusive.');
    if (body !== null && [204, 205, 304].includes(code))
      throw new TypeError(`Response constructor: Invalid response status code ${code}`);
    if (/[^\t -~\x80-\xff]/.test(textOf(statusText))) throw new TypeError('Invalid statusText');
    super(new Headers(headers), extract(body));
    this.#status = code;
    this.#statusText = textOf(statusText);
  }

  static json(data: unknown, options: ResponseOptions | null = {}): Response {
    const text = JSON.stringify(data) as string | undefined;
    if (text === undefined) throw new TypeError('Value is not JSON serializable');
    const headers = new Headers(options?.headers);
    if (!headers.has('content-type')) headers.set('content-type', 'application/json');
    return new Response(text, { status: options?.status, statusText: options?.statusText, headers });
  }

  static redirect(url: unknown, status = 302): Response {
    if (![301, 302, 303, 307, 308].includes(status)) throw new RangeError(`Invalid status code ${status}`);
    const response = new Response(null, { status, headers: { location: urlOf(url) } });
    freeze(response.headers);
    return response;
  }

  static error(): Response {
    const response = new Response();
    response.#status = 0;
    freeze(response.headers);
    return response;
  }

  get status(): number {
    return this.#status;
  }

  get statusText(): string {
    return this.#statusText;
  }

  get ok(): boolean {
    return this.#status >= 200 && this.#status <= 299;
  }

  get type(): string {
    return this.#status === 0 ? 'error' : this.#source ? 'basic' : 'default';
  }

  get url(): string {
    return this.#source?.url ?? '';
  }

  get redirected(): boolean {
    return this.#source?.redirected ?? false;
  }

  clone(): Response {
    if (this.#status === 0) return Response.error();
    return this.#source
      ? fetched(this, takeContent(this, true))
      : new Response(takeContent(this, true), this);
  }
}

provideInterfaces({ Request, Response });
