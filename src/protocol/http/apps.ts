/** /app/GROUP/…: turns a request into a call of the group's `fetch`, and the result into a response. */
import { type AppRequest, type AppResponse, FETCH_METHOD, type HeaderList } from '../../base/apps.js';
import { CallError } from '../../base/errors.js';
import type { HttpRequest, HttpResponse } from '../../base/network.js';
import { isFailure, resultOf } from '../../base/reply.js';
import { quote } from '../../base/text.js';
import { encodeValue } from '../../base/value.js';
import { packBody, unpackBody } from '../bodies.js';
import { bad } from '../check.js';
import { isForDashboard } from './dashboard.js';
import { bytesOf, identityOf, MAX_BODY_BYTES, wishesOf } from './input.js';
import { problem } from './output.js';
import { ANY_METHOD, type Route } from './route.js';

const PREFIX = /^\/app\/([^/?]+)/;
/** These belong to one connection, or to how a body is framed on it. */
const HOP_BY_HOP = [
  ...['connection', 'keep-alive', 'proxy-authenticate', 'proxy-authorization', 'proxy-connection'],
  ...['te', 'trailer', 'transfer-encoding', 'upgrade', 'expect', 'content-length'],
];
const NAME = /^[\w!#$%&'*+.^`|~-]+$/;
const VALUE = /^[\t\x20-\x7e\x80-\xff]*$/;

/** A link from another site to an app's page, or to the dashboard, is as ordinary as any on the web. That site can't read the answer. */
export function asGuarded(request: HttpRequest): HttpRequest {
  const { method, url, headers } = request;
  const isLink = headers['sec-fetch-mode'] === 'navigate' && headers['sec-fetch-dest'] === 'document';
  if (!isLink || method !== 'GET' || !(PREFIX.test(url) || isForDashboard(request))) return request;
  return { ...request, headers: { ...headers, 'sec-fetch-site': undefined } };
}

function endToEnd(headers: HeaderList): HeaderList {
  const named = headers.flatMap(([name, value]) =>
    name === 'connection' ? value.toLowerCase().split(/\s*,\s*/) : [],
  );
  return headers.filter(([name]) => !HOP_BY_HOP.includes(name) && !named.includes(name));
}

function callOf(request: HttpRequest, prefix: string): AppRequest {
  const { method, url, headers } = request;
  if (!URL.canParse(`http://${headers.host ?? ''}`)) throw bad('The Host is not valid in a URL.');
  const rest = url.slice(prefix.length);
  const bytes = bytesOf(request, MAX_BODY_BYTES);
  // A Request has no place for the body of these.
  const body = method === 'GET' || method === 'HEAD' ? null : packBody(bytes);
  const added = { 'x-forwarded-prefix': prefix, ...(request.isSecure && { 'x-forwarded-proto': 'https' }) };
  // Node gives Set-Cookie as a list, even in a request.
  const given = Object.entries<string | undefined>({ ...headers, ...added }).flatMap(([name, values]) =>
    [values ?? []].flat().map((value) => [name, value] as const),
  );
  const length = body === null ? [] : [['content-length', String(bytes.length)] as const];
  return [method, rest.startsWith('/') ? rest : `/${rest}`, [...endToEnd(given), ...length], body];
}

/** The app takes itself to be at the root. One that heeds X-Forwarded-Prefix has added the prefix itself. */
function underPrefix(path: string, prefix: string): string {
  const hasIt = path.startsWith(prefix) && /^(?:[/?#]|$)/.test(path.slice(prefix.length));
  return hasIt ? path : prefix + path;
}

/** An app's URL has the scheme http even if the request came over TLS, where a browser has to stay. */
function locationOf(location: string, prefix: string, { headers, isSecure }: HttpRequest): string {
  const { host = '' } = headers;
  const schemes = isSecure ? ['https', 'http'] : ['http'];
  const scheme = schemes.find((each) =>
    location.toLowerCase().startsWith(`${each}://${host.toLowerCase()}/`),
  );
  const origin = scheme === undefined ? '' : `${isSecure ? 'https' : 'http'}://${host}`;
  const path = scheme === undefined ? location : location.slice(`${scheme}://${host}`.length);
  return /^\/(?![/\\])/.test(path) ? origin + underPrefix(path, prefix) : location;
}

/** `Path=/` reaches the app as it is, and a `__Host-` cookie needs it. */
function cookieOf(cookie: string, prefix: string): string {
  return cookie.replace(
    /(;\s*path=)(\/[^;\s][^;]*)/i,
    (_, attribute: string, path: string) => attribute + underPrefix(path, prefix),
  );
}

function responseOf(answer: AppResponse, request: HttpRequest, prefix: string): HttpResponse {
  const { method } = request;
  const { status } = answer;
  const refuse = (what: string): HttpResponse =>
    problem(new CallError('service-error', `fetch() ran, but HTTP can't carry ${what} of its response.`));
  const fits = (text: unknown, pattern: RegExp): boolean => typeof text === 'string' && pattern.test(text);
  const broken = answer.headers.find(([name, value]) => !fits(name, NAME) || !fits(value, VALUE));
  if (broken) return refuse(`a character in the header ${quote(broken[0])}`);
  if (!Number.isInteger(status) || status < 200 || status > 599) return refuse('the status');

  const headers = new Map(endToEnd(answer.headers));
  const cookies = answer.headers.flatMap(([name, value]) =>
    name === 'set-cookie' ? cookieOf(value, prefix) : [],
  );
  headers.delete('set-cookie');
  const location = headers.get('location');
  if (location !== undefined) headers.set('location', locationOf(location, prefix, request));
  // Only the app knows the length of a body that is not sent.
  const [, length = ''] = answer.headers.find(([name]) => name === 'content-length') ?? [];
  if (method === 'HEAD' && status !== 204 && /^\d{1,15}$/.test(length)) headers.set('content-length', length);
  const hasNoBody = method === 'HEAD' || status === 204 || status === 304;
  const body = hasNoBody ? undefined : (unpackBody(answer.body) ?? new Uint8Array());
  return { status, headers: Object.fromEntries(headers), cookies, body };
}

export const appRoute: Route = {
  method: ANY_METHOD,
  pattern: PREFIX,
  handle({ backend, request, names: [group = ''], onReply, respond }) {
    if (request.method === 'TRACE')
      return problem(bad('A Request cannot have the method TRACE, so no app takes it.'), false, 501);
    const [prefix = ''] = PREFIX.exec(request.url) ?? [];
    const args = encodeValue(callOf(request, prefix), 'request', Infinity);
    const [identity, wishes] = [identityOf(request), wishesOf(request)];
    // The answer has to be one response.
    if (wishes?.replies === 'all') throw bad('An app takes Lockstep-Replies: first or majority.');
    return backend.call({ group, method: FETCH_METHOD, args, identity, wishes }, (reply) => {
      if (isFailure(reply)) return onReply(reply);
      let response: HttpResponse;
      try {
        response = responseOf(resultOf(reply) as AppResponse, request, prefix);
      } catch {
        // A service can override what a Response says of itself.
        response = problem(new CallError('service-error', "fetch() ran, but its response can't be read."));
      }
      respond(response);
    });
  },
};
