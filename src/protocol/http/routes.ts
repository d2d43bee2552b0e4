import type { Cancel } from '../../base/environment.js';
import { CallError, messageOf } from '../../base/errors.js';
import type { HttpHandler, HttpRequest, HttpResponse } from '../../base/network.js';
import { quote } from '../../base/text.js';
import type { Backend, OnReply } from '../backend.js';
import { refuseForeign } from './guard.js';
import { argumentsOf, identityOf, sessionOf, wishesOf } from './input.js';
import { headersFor, json, problem, responseTo } from './output.js';

interface Exchange {
  readonly backend: Backend;
  readonly request: HttpRequest;
  /** What stood for each `*` of the route. */
  readonly names: readonly string[];
  readonly onReply: OnReply;
}

interface Route {
  readonly method: string;
  readonly pattern: RegExp;
  /** Gives a response, or has one given through `onReply`. */
  readonly handle: (exchange: Exchange) => Promise<HttpResponse> | HttpResponse | Cancel | undefined;
}

function route(method: string, path: string, handle: Route['handle']): Route {
  return { method, pattern: new RegExp(`^${path.replaceAll('*', '([^/?]+)')}/?(?:\\?|$)`), handle };
}

const ROUTES = [
  route('POST', '/call/*/*', ({ backend, request, names: [group = '', method = ''], onReply }) =>
    backend.call(
      { group, method, args: argumentsOf(request), identity: identityOf(request), wishes: wishesOf(request) },
      onReply,
    ),
  ),
  route('POST', '/sessions/*', ({ backend, names: [group = ''], onReply }) =>
    backend.openSession(group, onReply),
  ),
  route('DELETE', '/sessions/*/*', ({ backend, names: [group = '', session = ''], onReply }) =>
    backend.closeSession(group, sessionOf(session), onReply),
  ),
  route('GET', '/readyz', ({ backend }) => {
    if (backend.isReady) return json({ ready: true });
    const causes = Object.entries(backend.status().groups).map(
      ([name, group]) => group.problem ?? `${name} is ${group.state}.`,
    );
    throw new CallError('unavailable', `Not every group is serving. ${causes.join(' ')}`);
  }),
  route('GET', '/metrics', async ({ backend }) => ({
    status: 200,
    headers: headersFor('text/plain; version=0.0.4; charset=utf-8'),
    body: await backend.metrics(),
  })),
  route('GET', '/admin/status', ({ backend }) => json(backend.status())),
  route('POST', '/admin/groups/*/checkpoint', async ({ backend, names: [group = ''] }) =>
    json({ checkpoint: await backend.checkpoint(group) }),
  ),
  route('POST', '/admin/groups/*/members/*/kill', ({ backend, names: [group = '', member = ''] }) => {
    backend.kill(group, member);
    return json({ killed: member });
  }),
];

function decodeName(text: string): string {
  try {
    return text.includes('%') ? decodeURIComponent(text) : text;
  } catch {
    throw new CallError('bad-request', `The path has a broken percent escape in ${quote(text)}.`);
  }
}

function dispatch(backend: Backend, request: HttpRequest, onReply: OnReply): ReturnType<Route['handle']> {
  refuseForeign(request);
  for (const { method, pattern, handle } of ROUTES) {
    const match = pattern.exec(request.url);
    if (match === null) continue;
    if (request.method === method || (request.method === 'HEAD' && method === 'GET')) {
      return handle({ backend, request, names: match.slice(1).map(decodeName), onReply });
    }
    const refusal = problem(
      { code: 'bad-request', message: `This route takes ${method}, not ${request.method}.` },
      false,
      405,
    );
    return { ...refusal, headers: { ...refusal.headers, allow: method } };
  }
  const message = `There is no route ${quote(request.url)}. Calls go to POST /call/GROUP/METHOD; see also GET /admin/status.`;
  return problem({ code: 'bad-request', message }, false, 404);
}

export function httpHandler(backend: Backend, reportBug: (error: unknown) => void): HttpHandler {
  const explain = (error: unknown): HttpResponse => {
    if (error instanceof CallError) return problem(error);
    reportBug(error);
    return problem(
      { code: 'interrupted', message: `Lockstep failed to handle this request: ${messageOf(error)}` },
      false,
      500,
    );
  };
  return (request, respond) => {
    const onReply: OnReply = (reply) => {
      try {
        respond(responseTo(reply, request.headers));
      } catch (error) {
        respond(explain(error));
      }
    };
    try {
      const result = dispatch(backend, request, onReply);
      if (result === undefined || typeof result === 'function') return result;
      Promise.resolve(result).then(respond, (error: unknown) => respond(explain(error)));
    } catch (error) {
      respond(explain(error));
    }
    return undefined;
  };
}
