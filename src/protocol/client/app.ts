/** Requests to an app, made as calls. */
import { type AppRequest, type AppResponse, FETCH_METHOD } from '../../base/apps.js';
import { badOption } from '../../base/bad-option.js';
import { packBody, unpackBody } from '../bodies.js';

/**
 * Makes a request of an app, with the retries and the identity of any other call:
 * `await fetchApp(client.group('notes'), '/notes', { method: 'POST', body })`.
 *
 * @param group From a client, an embedded node or a workload.
 */
export async function fetchApp(group: object, path: string, init?: RequestInit): Promise<Response> {
  const call = (group as Partial<Record<string, unknown>> | null | undefined)?.[FETCH_METHOD];
  if (typeof call !== 'function' || typeof path !== 'string' || !path.startsWith('/')) {
    const message = "fetchApp() takes a group and a path, as in fetchApp(client.group('notes'), '/notes').";
    throw badOption(message);
  }
  const request = new Request(`http://localhost${path}`, init);
  const { pathname, search } = new URL(request.url);
  const body = packBody(new Uint8Array(await request.arrayBuffer()));
  const args: AppRequest = [request.method, pathname + search, [...request.headers], body];
  const answer = await (call as (...args: AppRequest) => Promise<AppResponse>)(...args);
  const headers = answer.headers as [string, string][];
  return new Response(unpackBody(answer.body), { status: answer.status, headers });
}
