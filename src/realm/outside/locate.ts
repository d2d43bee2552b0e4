import { originalPositionFor, TraceMap } from '@jridgewell/trace-mapping';
import { type Bundle, RUNTIME_SOURCE } from '../bundle/bundle.js';

const maps = new WeakMap<Bundle, TraceMap>();

/** `file:line:column` for a place in the bundle, unless it lies in code that Lockstep added. */
export function locate(bundle: Bundle, line: number, column: number): string | undefined {
  const map = maps.get(bundle) ?? new TraceMap(bundle.map);
  maps.set(bundle, map);
  const place = originalPositionFor(map, { line, column: column - 1 });
  if (place.source === null || place.source.startsWith(RUNTIME_SOURCE)) return undefined;
  return `${place.source}:${place.line}:${place.column + 1}`;
}
