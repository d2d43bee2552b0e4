/** Spans for the OpenTelemetry SDK that the user's program has registered. docs/tracing.md is their manual. */
import {
  type Context,
  createTraceState,
  ROOT_CONTEXT,
  type SpanContext,
  SpanKind,
  SpanStatusCode,
  trace,
} from '@opentelemetry/api';
import type { Reporter } from '../base/environment.js';
import { messageOf, outcomeOf } from '../base/errors.js';
import { failureOf, isFailure } from '../base/reply.js';
import { fieldsOf, type Span, type Trace, type Traced, traceIn, type Tracer } from '../base/tracing.js';

/** Where every copy of the API keeps what has been registered. */
const REGISTRY = Symbol.for('opentelemetry.js.api.1');
const KINDS = { served: SpanKind.SERVER, call: SpanKind.CLIENT, effect: SpanKind.INTERNAL };

function registeredProvider(): unknown {
  return (globalThis as { [REGISTRY]?: { trace?: unknown } })[REGISTRY]?.trace;
}

function traceOf({ traceId, spanId, traceFlags, traceState }: SpanContext): Trace | undefined {
  const traceparent = `00-${traceId}-${spanId}-${traceFlags.toString(16).padStart(2, '0')}`;
  return traceIn({ traceparent, tracestate: traceState?.serialize() });
}

/** Never the active context: what runs for a call was often set off by another. */
function contextOf(parent: Trace | undefined): Context {
  if (parent === undefined) return ROOT_CONTEXT;
  const { traceparent, tracestate } = fieldsOf(parent);
  const [, traceId = '', spanId = '', flags = ''] = traceparent.split('-');
  return trace.setSpanContext(ROOT_CONTEXT, {
    ...{ traceId, spanId, traceFlags: parseInt(flags, 16), isRemote: true },
    ...(tracestate !== undefined && { traceState: createTraceState(tracestate) }),
  });
}

/** That of the span in which the caller runs. Programs make span contexts by hand too, and a bad one fails no call. */
export function activeTrace(): Trace | undefined {
  if (registeredProvider() === undefined) return undefined;
  try {
    const span = trace.getActiveSpan();
    return span && traceOf(span.spanContext());
  } catch {
    return undefined;
  }
}

function startSpan({ kind, group, method, caller }: Traced, parent: Trace | undefined): Span {
  const attributes = {
    'lockstep.group': group,
    'lockstep.method': method,
    ...(caller !== undefined && { 'lockstep.caller': caller }),
  };
  const name = kind === 'effect' ? `effect ${method}` : `${group}/${method}`;
  const span = trace
    .getTracer('lockstep')
    .startSpan(name, { kind: KINDS[kind], attributes }, contextOf(parent));
  return {
    trace: traceOf(span.spanContext()) ?? parent ?? '',
    stored: (position) => void span.setAttribute('lockstep.position', position).addEvent('durable'),
    end(reply) {
      // Only the code: a message may hold the user's data.
      const code = isFailure(reply) ? failureOf(reply).code : undefined;
      span.setAttribute('lockstep.outcome', code === undefined ? 'ok' : outcomeOf(code));
      if (code !== undefined) span.setAttribute('error.type', code).setStatus({ code: SpanStatusCode.ERROR });
      span.end();
    },
  };
}

/** Undefined unless an SDK has been registered. A sampler or a processor that throws fails no call. */
export function realTracer(report: Reporter): Tracer | undefined {
  const warn = (text: string): void => report({ source: 'lockstep', level: 'warn', text });
  const provider = registeredProvider();
  if (provider === undefined) return undefined;
  if (provider !== trace.getTracerProvider()) {
    warn(
      "There will be no spans: your OpenTelemetry SDK uses an older copy of @opentelemetry/api than Lockstep's. Run `npm dedupe`.",
    );
    return undefined;
  }
  let hasThrown = false;
  const attempt = <Result>(work: () => Result): Result | undefined => {
    try {
      return work();
    } catch (error) {
      if (!hasThrown) warn(`The OpenTelemetry SDK threw, so spans may be missing: ${messageOf(error)}`);
      hasThrown = true;
      return undefined;
    }
  };
  return {
    start(traced, parent) {
      const span = attempt(() => startSpan(traced, parent));
      return {
        trace: span?.trace ?? parent ?? '',
        stored: (position) => attempt(() => span?.stored(position)),
        end: (reply) => attempt(() => span?.end(reply)),
      };
    },
  };
}
