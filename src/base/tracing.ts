/** Traces travel beside the log. No replica hears of one, so none can change what a replica computes. */
import type { Reply } from './reply.js';

/** A W3C `traceparent`, and if there is a `tracestate`, a space and that. */
export type Trace = string;

/** The two by their names, as headers and metadata have them. */
export interface TraceFields {
  readonly traceparent?: string | undefined;
  readonly tracestate?: string | undefined;
}

export interface Traced {
  /** `served` is a group's work on a call. The others are its wait for a call or an effect that it has made. */
  readonly kind: 'served' | 'call' | 'effect';
  /** The group that serves it; for an effect, the one that makes it. */
  readonly group: string;
  readonly method: string;
  /** The group that makes the call, if one does. */
  readonly caller?: string | undefined;
}

export interface Span {
  /** For its children. */
  readonly trace: Trace;
  /** The call that is served has become durable. */
  stored(position: number): void;
  /** Call this once. */
  end(reply: Reply): void;
}

export interface Tracer {
  /** With no parent it begins a trace. */
  start(traced: Traced, parent: Trace | undefined): Span;
}

/** A later version may add fields. */
const TRACEPARENT = /^(?!ff|00.{54})[\da-f]{2}-[\da-f]{32}-[\da-f]{16}-[\da-f]{2}(?:$|-)/;
const TRACEPARENT_LENGTH = 55;
const TRACESTATE = /^[ -~]{1,512}$/;

/** What is malformed is ignored, as the standard asks. */
export function traceIn({ traceparent, tracestate = '' }: TraceFields): Trace | undefined {
  if (traceparent === undefined || !TRACEPARENT.test(traceparent)) return undefined;
  const parent = `00${traceparent.slice(2, TRACEPARENT_LENGTH)}`;
  return TRACESTATE.test(tracestate) ? `${parent} ${tracestate}` : parent;
}

export function fieldsOf(trace: Trace): { readonly traceparent: string; readonly tracestate?: string } {
  const [traceparent, tracestate] = [trace.slice(0, TRACEPARENT_LENGTH), trace.slice(TRACEPARENT_LENGTH + 1)];
  return tracestate === '' ? { traceparent } : { traceparent, tracestate };
}
