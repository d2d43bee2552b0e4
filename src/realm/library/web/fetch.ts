/** `fetch` as an effect. Both bodies are whole in memory: the response enters the log as one entry. */
import type { FetchRequest, FetchResponse, Policy } from '../../../base/effects.js';
import { fromBase64 } from '../../../base/base64.js';
import type { Signal } from '../contract.js';
import { stubOf } from '../effects.js';
import { provide, startEffect } from '../system.js';
import { takeContent } from './body.js';
import { fetched, Request, Response } from './messages.js';

async function send([input, init]: unknown[], policy: Policy, signals: readonly Signal[]): Promise<Response> {
  const request = new Request(input, init as ConstructorParameters<typeof Request>[1]);
  const { url, method, signal } = request;
  const content = takeContent(request, false);
  const sent: FetchRequest = {
    url,
    method,
    headers: [...request.headers],
    body: content === null || content instanceof Uint8Array ? content : await new Response(content).bytes(),
    redirect: String(Reflect.get(request, 'redirect')),
    integrity: String(Reflect.get(request, 'integrity')),
  };
  const received = (await startEffect(
    { kind: 'fetch' },
    policy,
    [sent],
    [signal, ...signals],
  )) as FetchResponse;
  return fetched(received, received.body === null ? null : fromBase64(received.body));
}

provide({ fetch: stubOf('fetch', send) });
