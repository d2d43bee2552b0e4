/** What comes before the routes: tokens, pages of other origins, the heartbeat, and the headers that are for the node alone. */
import { badOption } from '../../base/bad-option.js';
import { CallError } from '../../base/errors.js';
import type { HttpHandler, HttpHead, HttpRequest, HttpResponse, HttpService } from '../../base/network.js';
import type { Reply } from '../../base/reply.js';
import { quote } from '../../base/text.js';
import { traceIn } from '../../base/tracing.js';
import type { Call } from '../backend.js';
import type { Keyring } from '../keyring.js';
import { decodeMetadata, withTrace } from '../metadata.js';
import { type Endpoint, PING_CALL } from '../protocol.js';
import { TOKEN_NAME } from '../token.js';
import { judge } from './access.js';
import { refuseForeign, type Vetted } from './guard.js';
import { problem, responseTo } from './output.js';
import { STREAM_PATH, streamRefusal } from './streams.js';
import { DATA_HEADER, METADATA_HEADER, PING_PATH } from './wire.js';

/** These can run any file, or tell of the whole node, so no other origin gets them. */
const OPERATORS_PATHS = /^\/(?:admin|metrics)/;
const PREFLIGHT_MAX_AGE_S = 600;

export interface FrontRequest extends Vetted {
  /** For each call that is made on the request's behalf. */
  readonly extras?: Pick<Call, 'metadata' | 'dataId'>;
}

export interface FrontOptions {
  readonly origins: ReadonlySet<string>;
  readonly keyring?: Keyring;
  /** Whether the node's certificate is for this Host. */
  readonly isCertified?: (host: string) => boolean;
}

export function originsOf(given: unknown = []): ReadonlySet<string> {
  if (!Array.isArray(given))
    throw badOption("allowOrigins must be a list, such as ['http://localhost:5173'].");
  const originOf = (each: unknown): string => {
    const text = String(each);
    const url = /^https?:\/\/[^*]+$/i.test(text) && URL.canParse(text) ? new URL(text) : undefined;
    if (url && url.href === `${url.origin}/`) return url.origin;
    throw badOption(
      `${quote(text)} is not an origin like http://localhost:5173. Name each one in full, with no path and no "*".`,
    );
  };
  return new Set(given.map(originOf));
}

/** An app's request enters the log with its headers, so these are taken out, also by a node that wants no token. */
function withExtras(request: FrontRequest): FrontRequest {
  const given = request.headers;
  if ((given[METADATA_HEADER] ?? given[DATA_HEADER] ?? given[TOKEN_NAME] ?? given.traceparent) === undefined)
    return request;
  const { [METADATA_HEADER]: text = '', [DATA_HEADER]: dataId, ...headers } = given;
  Reflect.deleteProperty(headers, TOKEN_NAME);
  return {
    ...request,
    headers,
    extras: { metadata: withTrace(decodeMetadata(text), traceIn(given)), dataId },
  };
}

function pong(reply: Reply): HttpResponse {
  const response = responseTo(reply, {});
  return { ...response, headers: { ...response.headers, 'cache-control': 'no-store' } };
}

function preflight({ url, headers }: HttpRequest, method: string): HttpResponse {
  const allowed = {
    'access-control-allow-methods': method,
    'access-control-allow-headers': headers['access-control-request-headers'] ?? '',
    // Whether the page may read the answer is then for the app to say.
    ...(url.startsWith('/app/') && { 'access-control-allow-credentials': 'true' }),
    'access-control-allow-private-network': 'true',
    'access-control-max-age': String(PREFLIGHT_MAX_AGE_S),
  };
  return { status: 200, headers: allowed, body: '' };
}

function allowedOriginOf(
  { url, headers: { origin } }: HttpHead,
  origins: ReadonlySet<string>,
): string | undefined {
  return origin !== undefined && origins.has(origin) && !OPERATORS_PATHS.test(url) ? origin : undefined;
}

function sharedWith<Response extends HttpResponse>(
  origin: string,
  response: Response,
  isPing: boolean,
): Response {
  const headers = {
    'access-control-expose-headers': '*',
    // A page's heartbeat goes with credentials, to get a connection of its own. See `dialApart`.
    ...(isPing && { 'access-control-allow-credentials': 'true' }),
    ...response.headers,
    'access-control-allow-origin': origin,
    vary: [response.headers.vary ?? [], 'origin'].flat().join(', '),
  };
  return { ...response, headers };
}

/** Words the network's own refusals as the routes would, so that a page can read them and an EventSource comes back. */
export function explainer(origins: ReadonlySet<string>): HttpService['explain'] {
  return ({ status, code, message }, head) => {
    const error = new CallError(code, message);
    if (head === undefined) return problem(error, false, status);
    const isStream = code === 'overloaded' && STREAM_PATH.test(head.url);
    const response = isStream ? streamRefusal(error, head) : problem(error, false, status);
    const origin = allowedOriginOf(head, origins);
    return origin === undefined ? response : sharedWith(origin, response, head.url === PING_PATH);
  };
}

export function front(routes: HttpHandler, node: Endpoint, options: FrontOptions): HttpHandler {
  const { origins, keyring, isCertified } = options;
  return (given, send) => {
    const asked = given.headers['access-control-request-method'];
    const origin = allowedOriginOf(given, origins);
    const isPing = given.url === PING_PATH && given.method === 'GET';
    const isOriginAllowed = origin !== undefined;
    const respond = isOriginAllowed
      ? (response: HttpResponse) => send(sharedWith(origin, response, isPing))
      : send;
    const isPreflight = isOriginAllowed && given.method === 'OPTIONS' && asked !== undefined;
    let request: FrontRequest = isOriginAllowed ? { ...given, isOriginAllowed } : given;
    if (keyring) {
      const { refusal, ...verdict } = judge(given, keyring);
      // A browser sends no token with a preflight, which is answered here.
      if (refusal && !isPreflight) {
        respond(refusal);
        return undefined;
      }
      request = { ...request, ...verdict, isHostAllowed: keyring.guardsCalls };
    }
    if (given.isSecure && !request.isHostAllowed && isCertified?.(given.headers.host ?? ''))
      request = { ...request, isHostAllowed: true };
    try {
      if (isPing || isPreflight) refuseForeign(request);
      request = withExtras(request);
    } catch (error) {
      if (!(error instanceof CallError)) throw error;
      respond(problem(error));
      return undefined;
    }
    if (isPing) return node.call(PING_CALL, (reply) => respond(pong(reply)));
    if (!isPreflight) return routes(request, respond);
    respond(preflight(request, asked));
    return undefined;
  };
}
