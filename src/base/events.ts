import type { StyleName } from './properties.js';

export type FaultCause = 'crashed' | 'killed' | 'hung' | 'out-of-memory' | 'unhealthy' | 'diverged' | 'slow';

/** Something that has happened to a group. */
export type GroupNews =
  /** Members were taken out. Those that go at about the same time, for one cause, share an event. */
  | {
      readonly kind: 'fault';
      readonly cause: FaultCause;
      readonly members: readonly string[];
      /** Where they stood still, or first differed. */
      readonly position: number | null;
      readonly text: string;
    }
  | {
      readonly kind: 'view';
      readonly view: string;
      readonly style: StyleName;
      readonly primary: string | null;
      /** The live ones. */
      readonly members: readonly string[];
    }
  /** The code that ran at this position never ended, and is left out from now on. */
  | { readonly kind: 'isolated'; readonly position: number; readonly text: string }
  | { readonly kind: 'upgraded'; readonly position: number; readonly code: string }
  | { readonly kind: 'failed'; readonly text: string };

export const EVENT_KINDS = ['fault', 'view', 'isolated', 'upgraded', 'failed'] as const;

export type GroupEvent = GroupNews & {
  /** Counts from 1 at each start of the node. */
  readonly id: number;
  /** Milliseconds since 1970. */
  readonly at: number;
  readonly group: string;
};

/** An event has to match each list that is given. */
export interface EventFilter {
  readonly groups?: readonly string[];
  readonly kinds?: readonly GroupNews['kind'][];
}

/** What GET /admin/events gives. docs/admin.md explains the fields. */
export interface EventsPage {
  readonly run: string;
  readonly restarted: boolean;
  readonly missed: number;
  readonly next: number;
  readonly events: readonly GroupEvent[];
}
