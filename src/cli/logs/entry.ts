import type { Level, Report } from '../../base/environment.js';

export const LEVELS = ['debug', 'info', 'warn', 'error'] as const satisfies readonly Level[];
export const FORMATS = ['auto', 'plain', 'pretty', 'json'] as const;
export type Format = (typeof FORMATS)[number];

/** One record of a node's log. */
export interface Entry extends Omit<Report, 'source'> {
  /** `process` is what effects, plugins and Node itself write to standard output or error. */
  readonly source: Report['source'] | 'process';
  /** More fields for JSON. */
  readonly fields?: Readonly<Record<string, unknown>>;
  /** What the formats of text print in its place, with no prefix. It is empty where a report has said the same. */
  readonly verbatim?: string;
}
