/** One attempt at a service's `fetch`, on any function that is like Node's. */
import type { FetchRequest, FetchResponse } from '../../base/effects.js';
import type { Attempt, Ending } from '../../base/performer.js';
import { failure, returned } from '../../base/reply.js';
import { decodeValue } from '../../base/value.js';
import { endingOfThrown } from './endings.js';

/** In base64, and with its headers, a body of this size fits in a reply. */
const MAX_BODY_BYTES = 6_000_000;
const PASSING_STATUSES = [408, 429, 500, 502, 503, 504];

function requestOf({ args, idempotencyKey }: Attempt, signal: AbortSignal): Request {
  const [{ url, ...init }] = decodeValue(args) as [FetchRequest];
  const request = new Request(url, { ...(init as RequestInit), signal });
  if (!request.headers.has('idempotency-key')) request.headers.set('idempotency-key', idempotencyKey);
  return request;
}

/** Undefined as soon as it is too large, however well it was compressed. */
async function read(body: AsyncIterable<Uint8Array>, maxBytes: number): Promise<Buffer | undefined> {
  const chunks: Uint8Array[] = [];
  let length = 0;
  for await (const chunk of body) {
    if ((length += chunk.length) > maxBytes) return undefined;
    chunks.push(chunk);
  }
  return Buffer.concat(chunks);
}

/** It never rejects. */
export async function attemptFetch(
  attempt: Attempt,
  signal: AbortSignal,
  send: (request: Request) => Promise<Response>,
): Promise<Ending> {
  let request;
  try {
    request = requestOf(attempt, signal);
  } catch (error) {
    return { reply: endingOfThrown(error).reply };
  }
  try {
    const response = await send(request);
    const { status, statusText, redirected, headers } = response;
    const maxBytes = Math.min(attempt.maxResultBytes, MAX_BODY_BYTES);
    const body = response.body && (await read(response.body as AsyncIterable<Uint8Array>, maxBytes));
    if (body === undefined) {
      const message = `The fetch was answered with status ${status}, but its body is over the limit of ${maxBytes} bytes.`;
      return { reply: failure('service-error', message) };
    }
    const result: FetchResponse = {
      ...{ status, statusText, redirected, headers: [...headers] },
      url: response.url || request.url.replace(/#.*/, ''),
      body: body && body.toString('base64'),
    };
    const reply = returned(result);
    if (!PASSING_STATUSES.includes(status)) return { reply };
    return { reply, retry: 'again', retryAfterMs: 1000 * (Number(headers.get('retry-after')) || 0) };
  } catch (error) {
    return endingOfThrown(error);
  }
}
