/** Serves a request with the service's `fetch`, in the realm's own Request and Response. */
import { type AppRequest, type AppResponse, contentOf, MAX_RESPONSE_BYTES } from '../../base/apps.js';
import type { Native } from '../library/contract.js';
import { host } from './host.js';
import { getService } from './methods.js';
import { giveRole, timerGlobals } from './timers.js';
import { reportUncaught } from './uncaught.js';

/** Part of the log format, as the limit on a body's size is. */
const MAX_STREAMING_MS = 10_000;

const { setTimeout, setImmediate, clearTimeout } = timerGlobals;

type Fetch = (request: Request, env: object, context: object) => unknown;

/** What a request leaves running. */
interface LeftOver {
  isWanted: boolean;
}

/** The third argument that Hono, and code written for edge runtimes, expects. */
function executionContext(left: LeftOver): object {
  return {
    // The realm outlives every request, so the work goes on by itself.
    waitUntil(work: unknown): void {
      left.isWanted = true;
      Promise.resolve(work).catch((error: unknown) => reportUncaught('waitUntil()', error));
    },
    passThroughOnException: (): void => undefined,
  };
}

function abandon(body: { cancel(): Promise<void> }): void {
  body.cancel().catch((error: unknown) => reportUncaught("cancelling a response's body", error));
}

/** A producer may ignore the cancelling, as Hono's do. Its timers would then hold up every checkpoint and upgrade. */
async function stopProducer(left: LeftOver): Promise<void> {
  await new Promise((resolve) => setImmediate(resolve));
  if (left.isWanted) return;
  for (const id of JSON.parse(host.ownTimers()) as number[]) clearTimeout(id);
}

function limitOnStreaming(expire: () => void): void {
  expire();
}
giveRole(limitOnStreaming, 'limit');

async function read(body: ReadableStream<unknown>, left: LeftOver): Promise<Uint8Array> {
  const reader = body.getReader();
  let fault: string | undefined;
  const dueAt = host.now() + MAX_STREAMING_MS;
  const limit = setTimeout(limitOnStreaming, MAX_STREAMING_MS, () => {
    const when = host.now() < dueAt ? 'while its call could wait' : `within ${MAX_STREAMING_MS} ms`;
    fault ??= `has not ended ${when}, and it is sent only once it is whole. For events, use publish().`;
    abandon(reader);
  });
  const chunks: Uint8Array[] = [];
  let length = 0;
  try {
    for (let next; fault === undefined && !(next = await reader.read()).done;) {
      const chunk = next.value;
      if (!(chunk instanceof Uint8Array)) fault = 'has a chunk that is not a Uint8Array.';
      else if ((length += chunk.length) > MAX_RESPONSE_BYTES)
        fault = `is over the limit of ${MAX_RESPONSE_BYTES} bytes. Send it in parts.`;
      // Its producer may use the same memory for the next chunk.
      else chunks.push(new Uint8Array(chunk));
    }
  } finally {
    clearTimeout(limit);
  }
  if (fault !== undefined) {
    abandon(reader);
    await stopProducer(left);
    throw new TypeError(`fetch() ran, but the body of its response ${fault}`);
  }
  const whole = new Uint8Array(length);
  chunks.reduce((at, chunk) => (whole.set(chunk, at), at + chunk.length), 0);
  return whole;
}

export async function serve(
  native: Native,
  [method, target, given, content]: AppRequest,
): Promise<AppResponse> {
  if (typeof target !== 'string' || !target.startsWith('/'))
    throw new TypeError('This call is no request. Make one with fetchApp() from lockstep/client.');
  const headers = new Headers(given as [string, string][]);
  const body = typeof content === 'string' ? native('encodeUtf8', content) : content;
  const url = `http://${headers.get('host') ?? 'localhost'}${target}`;
  const request = new Request(url, { method, headers, body });
  const left = { isWanted: false };
  const response = await (getService() as { fetch: Fetch }).fetch(request, {}, executionContext(left));
  if (!(response instanceof Response))
    throw new TypeError(
      `fetch() must return a Response, not ${response === null ? 'null' : typeof response}.`,
    );
  if (response.status === 0) throw new TypeError('fetch() returned Response.error().');
  // A response that came from another server has been decoded, whatever its header says.
  const kept = [...response.headers].filter(([name]) => response.url === '' || name !== 'content-encoding');
  const head = { status: response.status, headers: kept };
  if (method === 'HEAD') {
    if (response.body !== null) abandon(response.body);
    // Hono has dropped the body itself, and left its producer running.
    if (response.headers.get('content-type')?.startsWith('text/event-stream')) await stopProducer(left);
  }
  if (response.body === null || method === 'HEAD') return { ...head, body: null };
  const bytes = await read(response.body, left);
  return { ...head, body: contentOf(bytes, () => native('decodeText', 'utf-8', bytes, true)) };
}
