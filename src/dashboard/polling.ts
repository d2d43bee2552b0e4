/** Asks the node each second while the page can be seen. A node does nothing for a dashboard but answer these. */
import { messageOf } from '../base/errors.js';
import type { EventsPage } from '../base/events.js';
import { greatestLagOf } from '../base/health.js';
import type { GroupStatus } from '../base/status.js';
import type { Inspection, Overview } from '../base/watching.js';
import { Failure, hasToken, pathOf, read, setToken } from './api.js';
import { type Known, redraw, type Sample, selected, state } from './state.js';

const INTERVAL_MS = 1000;
const KEPT_MS = 300_000;
const KEPT_EVENTS = 1000;
/** Over less, a rate would be mostly noise; over more, it would hide a gap. */
const SAMPLE_MS = { least: 500, most: 5000 };

/** No answer to an earlier token is heeded. */
let tokenChanges = 0;

/** Returns a function that has the work done at once, or as soon as its present turn is over. */
function repeating(work: () => Promise<void>): () => void {
  let timer: number | undefined;
  let turns = 0;
  const run = (): void => {
    clearTimeout(timer);
    if (document.hidden || turns++ > 0) return;
    void work().finally(() => {
      timer = setTimeout(run, turns > 1 ? 0 : INTERVAL_MS);
      turns = 0;
    });
  };
  return run;
}

function sampled(samples: readonly Sample[], status: GroupStatus, at: number): readonly Sample[] {
  const { position } = status;
  const last = samples.at(-1);
  const sinceMs = at - (last?.at ?? -Infinity);
  if (sinceMs >= 0 && sinceMs < SAMPLE_MS.least) return samples;
  const isComparable =
    last && sinceMs > 0 && sinceMs < SAMPLE_MS.most && last.position > 0 && position >= last.position;
  const entriesPerSecond = isComparable ? (1000 * (position - last.position)) / sinceMs : null;
  const kept = samples.filter((sample) => sample.at < at && sample.at > at - KEPT_MS);
  return [...kept, { at, position, entriesPerSecond, lag: greatestLagOf(status) ?? null }];
}

async function hear(group: string | undefined): Promise<Known> {
  const before = state.known;
  const [overview, page] = await Promise.all([
    read<Overview>(`overview?${new URLSearchParams(group === undefined ? {} : { group }).toString()}`),
    read<EventsPage>(before ? `events?run=${before.run}&after=${before.next}` : 'events'),
  ]);
  const groups = Object.entries(overview.groups).sort(([a], [b]) =>
    a.localeCompare(b, 'en', { numeric: true }),
  );
  return {
    overview,
    groups: new Map(groups),
    history: { group, seconds: overview.history },
    samples: new Map(
      groups.map(([name, status]) => [name, sampled(before?.samples.get(name) ?? [], status, overview.at)]),
    ),
    run: page.run,
    next: page.next,
    events: [...(page.restarted ? [] : (before?.events ?? [])), ...page.events].slice(-KEPT_EVENTS),
  };
}

function entryAfter({ status, message }: Failure): NonNullable<typeof state.entry> {
  if (status === 401)
    return { asks: true, problem: hasToken() ? "That is not this node's admin token." : undefined };
  // The rest is advice for a program.
  return { asks: hasToken(), problem: message.replace(/ Send it as .*/, '') };
}

function leave(entry: typeof state.entry): void {
  tokenChanges++;
  setToken(undefined);
  redraw({
    entry,
    known: undefined,
    inspected: undefined,
    question: undefined,
    lost: undefined,
    notices: [],
  });
}

const pollNode = repeating(async () => {
  if (state.entry && !hasToken()) return;
  const [changesBefore, group] = [tokenChanges, selected()];
  try {
    const known = await hear(group);
    if (changesBefore !== tokenChanges) return;
    redraw({ known, entry: undefined, lost: undefined, heardAt: Date.now() });
    if (selected() !== group || (state.inspected === undefined && known.groups.has(group ?? ''))) pollGroup();
    if (selected() !== group) pollNode();
  } catch (error) {
    if (changesBefore !== tokenChanges) return;
    // The node may have been replaced by another release.
    if (!(error instanceof Failure))
      redraw({ lost: `The node's answer can't be shown (${messageOf(error)}). Reload the page.` });
    else if (error.isRefusedEntry) leave(entryAfter(error));
    else redraw({ lost: error.message });
  }
});

/** Apart from the rest, since it takes most of a second if the members hang. */
const pollGroup = repeating(async () => {
  const [changesBefore, group] = [tokenChanges, selected()];
  if (group === undefined || !state.known?.groups.has(group)) return;
  try {
    const inspection = await read<Inspection>(`${pathOf(group)}/inspection`);
    if (changesBefore === tokenChanges) redraw({ inspected: { group, inspection } });
  } catch (error) {
    if (!(error instanceof Failure)) throw error;
    const inspection = state.inspected?.group === group ? state.inspected.inspection : undefined;
    if (changesBefore === tokenChanges) redraw({ inspected: { group, inspection, problem: error.message } });
  }
});

export function poll(): void {
  pollNode();
  pollGroup();
}

export function signIn(token: string, isKept: boolean): void {
  if (!/^[\x21-\x7e]+$/.test(token))
    return leave({ asks: true, problem: 'A token is printable ASCII, with no space in it.' });
  tokenChanges++;
  setToken(token, isKept);
  poll();
}

export function signOut(): void {
  leave({ asks: true, problem: undefined });
}
