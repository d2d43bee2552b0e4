import type { Clock } from '../../base/environment.js';
import { CallError, messageOf } from '../../base/errors.js';
import type { HttpHandler, HttpRequest, HttpResponse } from '../../base/network.js';
import { quote } from '../../base/text.js';
import type { Backend, OnReply } from '../backend.js';
import { adminRoutes } from './admin.js';
import { appRoute, asGuarded } from './apps.js';
import { type DashboardFiles, dashboardResponse, isForDashboard } from './dashboard.js';
import { eventsRoute } from './events.js';
import { refuseForeign } from './guard.js';
import { argumentsOf, identityOf, sessionOf, wishesOf } from './input.js';
import { headersFor, json, problem, responseTo } from './output.js';
import { ANY_METHOD, route, type Route, withView } from './route.js';
import { streamsRoute } from './streams.js';

const ROUTES = [
  route('POST', '/call/*/*', ({ backend, request, names: [group = '', method = ''], onReply }) =>
    backend.call(
      {
        group,
        method,
        args: argumentsOf(request, method),
        identity: identityOf(request),
        wishes: wishesOf(request),
      },
      onReply,
    ),
  ),
  route('POST', '/sessions/*', ({ backend, names: [group = ''], onReply }) =>
    backend.openSession(group, onReply),
  ),
  route('DELETE', '/sessions/*/*', ({ backend, names: [group = '', session = ''], onReply }) =>
    backend.closeSession(group, sessionOf(session), onReply),
  ),
  route('GET', '/readyz', ({ backend, request }) => {
    if (backend.isReady) return json({ ready: true });
    if (request.isStranger)
      throw new CallError('unavailable', 'The node is not ready. Send a token to learn why.');
    const { groups, cluster } = backend.status();
    if (cluster?.problem) throw new CallError('unavailable', cluster.problem);
    const causes = Object.entries(groups).map(
      ([name, group]) => group.problem ?? `${name} is ${group.state}.`,
    );
    throw new CallError('unavailable', `Not every group is serving. ${causes.join(' ')}`);
  }),
  route('GET', '/metrics', async ({ backend }) => ({
    status: 200,
    headers: headersFor('text/plain; version=0.0.4; charset=utf-8'),
    body: await backend.metrics(),
  })),
];

function decodeName(text: string): string {
  try {
    return text.includes('%') ? decodeURIComponent(text) : text;
  } catch {
    throw new CallError('bad-request', `The path has a broken percent escape in ${quote(text)}.`);
  }
}

/** `others` are the routes that have the request's path. */
function refusalOf({ method, url }: HttpRequest, others: readonly Route[]): HttpResponse {
  if (others.length === 0) {
    const message = `There is no route ${quote(url)}. Calls go to POST /call/GROUP/METHOD; see also GET /admin/status, and the dashboard at /admin/.`;
    return problem({ code: 'bad-request', message }, false, 404);
  }
  const allowed = others.flatMap((each) => (each.method === 'GET' ? ['GET', 'HEAD'] : each.method));
  const message = `This route takes ${allowed.join(' or ')}, not ${method}.`;
  const refusal = problem({ code: 'bad-request', message }, false, 405);
  return { ...refusal, headers: { ...refusal.headers, allow: allowed.join(', ') } };
}

/** `clock` times the polls for events, and the streams. `backendFor` gives the backend for one request's calls. */
export function httpHandler(
  backend: Backend,
  reportBug: (error: unknown) => void,
  clock: Clock,
  backendFor: (request: HttpRequest) => Backend = () => backend,
  dashboard?: DashboardFiles,
): HttpHandler {
  const routes = [...ROUTES, appRoute, streamsRoute(clock), ...adminRoutes(), eventsRoute(clock)];
  const explain = (error: unknown): HttpResponse => {
    if (error instanceof CallError) return problem(error);
    reportBug(error);
    return problem(
      { code: 'interrupted', message: `Lockstep failed to handle this request: ${messageOf(error)}` },
      false,
      500,
    );
  };
  return (request, send) => {
    let names: string[] = [];
    const respond = (response: HttpResponse): void => send(withView(response, backend, names[0]));
    const onReply: OnReply = (reply) => {
      try {
        respond(responseTo(reply, request.headers));
      } catch (error) {
        respond(explain(error));
      }
    };
    const dispatch = (): ReturnType<Route['handle']> => {
      refuseForeign(asGuarded(request));
      const wanted = request.method === 'HEAD' ? 'GET' : request.method;
      const others: Route[] = [];
      for (const each of routes) {
        const match = each.pattern.exec(request.url);
        if (match === null) continue;
        names = match.slice(1).map(decodeName);
        if (each.method === wanted || each.method === ANY_METHOD)
          return each.handle({ backend: backendFor(request), request, names, onReply, respond });
        others.push(each);
      }
      return dashboard && isForDashboard(request)
        ? dashboardResponse(request, dashboard)
        : refusalOf(request, others);
    };
    try {
      const result = dispatch();
      if (result === undefined || typeof result === 'function') return result;
      Promise.resolve(result).then(respond, (error: unknown) => respond(explain(error)));
    } catch (error) {
      respond(explain(error));
    }
    return undefined;
  };
}
