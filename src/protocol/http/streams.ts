/** GET /streams/GROUP/TOPIC: a topic as Server-Sent Events. */
import type { Cancel, Clock } from '../../base/environment.js';
import { CallError } from '../../base/errors.js';
import type { HttpHead, HttpRequest, Sink, TextResponse } from '../../base/network.js';
import { isPassingFailure } from '../../base/retrying.js';
import { faultInTopic, type Page, sequenceOf, STARTS } from '../../base/streams.js';
import { quote } from '../../base/text.js';
import { decodeValue, isPlainJson } from '../../base/value.js';
import { bad } from '../check.js';
import { poll } from '../poll.js';
import { parametersOf } from './input.js';
import { headersFor, jsonOf, problem, problemOf } from './output.js';
import type { Route } from './route.js';

export const STREAM_PATH = /^\/streams\/([^/?]+)\/([^?]+)/;

const MAX_STREAMS = 4096;
const HEARTBEAT_MS = 15_000;
/** A reader that has not taken a page by then is cut off. */
const STALL_MS = 60_000;
const TYPE = 'text/event-stream';
const HEADERS = { ...headersFor(TYPE), 'cache-control': 'no-store', 'x-accel-buffering': 'no' };
/** How long an EventSource waits before it connects again. */
const RETRY = 'retry: 500\n';

type Next = (cursor: string, done: (result: Page | CallError) => void) => Cancel | undefined;

/** An EventSource comes back to the same URL, so its header goes first. */
function cursorOf({ url, headers }: HttpRequest): string {
  const parameters = parametersOf(url, ['after', 'from']);
  const after = [headers['last-event-id'], parameters.get('after')].find(Boolean) ?? undefined;
  const from = parameters.get('from') ?? 'now';
  if (!STARTS.some((start) => start === from)) throw bad(`from must be now or oldest, not ${quote(from)}.`);
  if (after !== undefined && sequenceOf(after) === undefined)
    throw bad(`${quote(after)} is not the id of an event.`);
  return after ?? from;
}

/** JSON has no line break, so no data can pass for a field. An id with no data moves the cursor, and is no event. */
function textOf({ next, events }: Page): string {
  const blocks = events.map(
    ([id, data]) => `id: ${id}\ndata: ${isPlainJson(data) ? data : jsonOf(decodeValue(data))}\n\n`,
  );
  return blocks.length > 0 ? blocks.join('') : `: heartbeat\nid: ${next}\n\n`;
}

function lastWords(error: CallError): string {
  return isPassingFailure(error)
    ? `: ${JSON.stringify(error.message)}\n\n`
    : `event: problem\ndata: ${jsonOf(problemOf(error))}\n\n`;
}

/** The next page is asked for only when the socket has taken the last, so a slow reader costs one page. */
function pump(first: Page, next: Next, sink: Sink, clock: Clock): Cancel {
  let cancelStall: Cancel | undefined;
  let cancelPoll: Cancel | undefined;
  const send = (page: Page, prefix = ''): void => {
    cancelStall = clock.after(STALL_MS, () => sink.abort());
    sink.write(prefix + textOf(page), () => {
      cancelStall?.();
      cancelPoll = next(page.next, (result) =>
        result instanceof CallError ? sink.end(lastWords(result)) : send(result),
      );
    });
  };
  send(first, RETRY);
  return () => {
    cancelStall?.();
    cancelPoll?.();
  };
}

/** An EventSource gives up for good at any status but 200, and tries again after a stream that just ends. */
export function streamRefusal(error: CallError, { headers }: HttpHead): TextResponse {
  const isRetried = isPassingFailure(error) && headers.accept?.includes(TYPE);
  return isRetried ? { status: 200, headers: HEADERS, body: RETRY + lastWords(error) } : problem(error);
}

export function streamsRoute(clock: Clock): Route {
  let open = 0;
  return {
    method: 'GET',
    pattern: STREAM_PATH,
    handle({ backend, request, names: [group = '', topic = ''], respond }) {
      const fault = faultInTopic(topic);
      if (fault !== undefined) throw bad(fault);
      const next: Next = (cursor, done) => poll(backend, group, [topic, cursor, HEARTBEAT_MS], done);
      const stream = (first: Page, sink: Sink): Cancel => {
        open++;
        const stop = pump(first, next, sink, clock);
        return () => {
          open--;
          stop();
        };
      };
      return poll(backend, group, [topic, cursorOf(request), 0], (result) => {
        if (result instanceof CallError) return respond(streamRefusal(result, request));
        if (open >= MAX_STREAMS) {
          const message = `${MAX_STREAMS} event streams are open already.`;
          return respond(streamRefusal(new CallError('overloaded', message), request));
        }
        respond({ status: 200, headers: HEADERS, body: '', stream: (sink) => stream(result, sink) });
      });
    },
  };
}
