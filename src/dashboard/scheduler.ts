/** What a member's scheduler is waiting on. */
import { counted } from '../base/text.js';
import type { Excerpt, Inspection, Lock, Operation, PendingTimer, Silence, Waits } from '../base/watching.js';
import { type Child, h, type View } from './dom.js';
import { duration, whole } from './format.js';
import { code, note, panel, table } from './parts.js';

const HELD_BY: Record<NonNullable<Waits['heldBy']>, string> = {
  bootstrap: 'The bootstrap has not ended, so no call starts.',
  checkpoint: 'A checkpoint or an upgrade holds new calls back until these operations end.',
  maxThreads: 'As many operations run as maxThreads allows, so no more start.',
};

const DOING: Record<Silence['doing'], string> = {
  'service-code': "It is in the service's code, which has not blocked",
  state: 'It is loading or taking its state',
  sync: 'It waits for the log to be synced',
  unknown: 'It may be starting, behind, or out of reach',
};

function list<Item>({ count, first }: Excerpt<Item>, show: (item: Item) => Child, empty: string): Child[] {
  if (count === 0) return [h('span.muted', {}, empty)];
  const shown = first.flatMap((item, index) => [index > 0 && ', ', show(item)]);
  return [...shown, count > first.length && ` and ${whole(count - first.length)} more`];
}

function part<Item>(
  title: string,
  { count, first }: Excerpt<Item>,
  headings: string[],
  cellsOf: (item: Item) => View[],
): Child {
  if (count === 0) return undefined;
  const [heading = '', ...others] = headings;
  const extent = count > first.length ? ` (${first.length} of ${whole(count)})` : '';
  const rows = first.map((item) => h('tr', {}, ...cellsOf(item)));
  return h('div.part', { role: 'group', 'aria-label': title }, table([heading + extent, ...others], rows));
}

function operationCells({ label, thread, key, ageMs, awaits }: Operation): View[] {
  return [
    h(
      'td',
      {},
      code(label),
      ' ',
      h('span.muted', {}, `thread ${thread}`, key !== null && ', key ', key !== null && code(key)),
    ),
    h('td', {}, ...list(awaits, code, 'a promise')),
    h('td.number', {}, duration(ageMs)),
  ];
}

function lockCells({ label, holders, waiters }: Lock): View[] {
  return [
    h('td', {}, label === null ? h('span.muted', {}, 'one that nobody waits for') : code(label)),
    h('td', {}, ...list(holders, code, 'nobody')),
    h('td.number', {}, whole(waiters)),
  ];
}

function timerCells({ label, kind, dueInMs }: PendingTimer): View[] {
  return [
    h('td', {}, code(label)),
    h('td', {}, kind),
    h('td.number', {}, dueInMs > 0 ? duration(dueInMs) : 'now'),
  ];
}

function waitsView({ operations, queued, queuedMethods, locks, timers, background, heldBy }: Waits): Child[] {
  const totals = { running: operations.count, queued, locks: locks.count, timers: timers.count };
  const methodOf = ({ method, calls }: Waits['queuedMethods']['first'][number]): View =>
    h('span', {}, code(`${method}()`), ` × ${whole(calls)}`);
  return [
    h(
      'dl.totals',
      {},
      ...Object.entries(totals).map(([name, count]) =>
        h('div', {}, h('dt', {}, name), h('dd', {}, whole(count))),
      ),
    ),
    heldBy !== null && note('warn', HELD_BY[heldBy]),
    queued > 0 && h('p', {}, h('span.muted', {}, 'Queued: '), ...list(queuedMethods, methodOf, '')),
    part('Operations', operations, ['Operation', 'Awaits', '#Age'], operationCells),
    part('Locks', locks, ['Lock', 'Held by', '#Waiters'], lockCells),
    part('Timers', timers, ['Timer', 'Kind', '#Due in'], timerCells),
    part('Background work', background, ['Background work'], (text) => [h('td', {}, code(text))]),
    operations.count + queued + background.count === 0 &&
      h('p.muted', {}, 'No operation is waiting for anything.'),
  ];
}

function silenceView({ member, doing, position }: Silence): View {
  return note(
    'warn',
    `${member} does not answer.`,
    `${DOING[doing]}${position === null ? '' : `, at position ${whole(position)}`}.`,
  );
}

export function schedulerPanel(inspection: Inspection | undefined, problem: string | undefined): View {
  if (inspection === undefined)
    return panel(
      'Scheduler',
      undefined,
      problem === undefined
        ? h('p.muted', {}, 'Asking a member…')
        : note('warn', 'No member can be asked.', problem),
    );
  const { scheduler, silent, unanswered } = inspection;
  return panel(
    'Scheduler',
    scheduler !== null &&
      h(
        'span.muted',
        {},
        `${scheduler.scheduling}, as ${scheduler.member} had it at ${whole(scheduler.position)}`,
      ),
    h('div', {}, ...silent.map(silenceView)),
    ...(scheduler
      ? waitsView(scheduler)
      : [
          h(
            'p.muted',
            {},
            `No member has said what it waits for. The log has ${counted(unanswered, 'unanswered call')}.`,
          ),
        ]),
  );
}
