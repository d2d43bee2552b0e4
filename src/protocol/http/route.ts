import type { Cancel } from '../../base/environment.js';
import type { HttpResponse } from '../../base/network.js';
import type { Backend, OnReply } from '../backend.js';
import type { Vetted } from './guard.js';
import { VIEW_HEADER } from './wire.js';

export interface Exchange {
  readonly backend: Backend;
  readonly request: Vetted;
  /** What stood for each `*` of the route. The first is always a group. */
  readonly names: readonly string[];
  readonly onReply: OnReply;
  readonly respond: (response: HttpResponse) => void;
}

export const ANY_METHOD = '*';

export interface Route {
  readonly method: string;
  readonly pattern: RegExp;
  /** Gives a response, or has one given through `onReply` or `respond`. */
  readonly handle: (exchange: Exchange) => Promise<HttpResponse> | HttpResponse | Cancel | undefined;
}

export function route(method: string, path: string, handle: Route['handle']): Route {
  return { method, pattern: new RegExp(`^${path.replaceAll('*', '([^/?]+)')}/?(?:\\?|$)`), handle };
}

export function withView(response: HttpResponse, backend: Backend, group: string | undefined): HttpResponse {
  const view = group === undefined ? undefined : backend.viewOf(group);
  if (view === undefined) return response;
  return { ...response, headers: { [VIEW_HEADER]: view, ...response.headers } };
}
