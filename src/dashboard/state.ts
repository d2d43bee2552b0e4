/** All that the page shows. Whoever changes it calls `redraw`. */
import type { GroupEvent } from '../base/events.js';
import type { GroupStatus } from '../base/status.js';
import type { Inspection, Overview, Second } from '../base/watching.js';

/** What the page has worked out from one status. The node keeps no history of these. */
export interface Sample {
  readonly at: number;
  readonly position: number;
  readonly entriesPerSecond: number | null;
  readonly lag: number | null;
}

export interface Notice {
  readonly id: number;
  readonly tone: Tone;
  readonly title: string;
  readonly text?: string;
}

export type Tone = 'good' | 'warn' | 'bad' | 'plain';

/** What has been heard from the node. It is dropped whole when the token goes. */
export interface Known {
  readonly overview: Overview;
  readonly groups: ReadonlyMap<string, GroupStatus>;
  readonly history: { readonly group: string | undefined; readonly seconds: readonly Second[] };
  readonly samples: ReadonlyMap<string, readonly Sample[]>;
  /** The node's run, and its events up to the id `next`, oldest first. */
  readonly run: string;
  readonly next: number;
  readonly events: readonly GroupEvent[];
}

export interface Question {
  readonly title: string;
  readonly text?: string;
  readonly choices?: readonly { readonly name: string; readonly text: string; readonly isCurrent: boolean }[];
  readonly verb: string;
  readonly isHarmful?: boolean;
  readonly onConfirm: (choice: string | undefined) => void;
}

interface Inspected {
  readonly group: string;
  /** The last that came. */
  readonly inspection?: Inspection;
  /** Why the latest did not. */
  readonly problem?: string;
}

interface State {
  known?: Known;
  /** Set while the node does not let the page in. Where no token would help, the page does not `ask`. */
  entry?: { readonly problem: string | undefined; readonly asks: boolean };
  /** Why the latest poll failed. */
  lost?: string;
  /** When the node last answered, by the browser's clock. */
  heardAt?: number;
  inspected?: Inspected;
  question?: Question;
  /** The changes under way, each as its group and its kind. */
  readonly pending: Set<string>;
  notices: readonly Notice[];
  filter: string;
  showsOnlyFaults: boolean;
  windowMs: number;
  /** Where the pointer is over a plot, from 0 to 1. */
  pointer?: number;
}

export const state: State = {
  pending: new Set(),
  notices: [],
  filter: '',
  showsOnlyFaults: false,
  windowMs: 60_000,
};

let draw = (): void => undefined;

export function drawWith(drawing: () => void): void {
  draw = drawing;
}

export function redraw(changes: Partial<State> = {}): void {
  Object.assign(state, changes);
  draw();
}

export const linkTo = (group: string): string => `#${new URLSearchParams({ group }).toString()}`;

/** The group that the address names, or else the first. */
export function selected(): string | undefined {
  return new URLSearchParams(location.hash.slice(1)).get('group') ?? state.known?.groups.keys().next().value;
}

/** What is known of a group besides its status. Only the one that is selected is asked. */
export function inspectedNow(group: string): Omit<Inspected, 'group'> {
  const { inspected, lost } = state;
  if (inspected?.group !== group || group !== selected()) return {};
  // Without a connection the last that was seen stays, as on the rest of the page.
  return inspected.problem === undefined || lost !== undefined ? inspected : { problem: inspected.problem };
}
