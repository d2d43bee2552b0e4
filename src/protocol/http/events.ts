/** GET /admin/events, a long poll. */
import type { Clock } from '../../base/environment.js';
import { CallError } from '../../base/errors.js';
import type { EventFilter, EventsPage } from '../../base/events.js';
import type { HttpResponse } from '../../base/network.js';
import { quote } from '../../base/text.js';
import { bad } from '../check.js';
import { parametersOf } from './input.js';
import { json } from './output.js';
import { route, type Route, withView } from './route.js';

const MAX_WAIT_MS = 60_000;
const MAX_WAITING = 1000;
const PARAMETERS = ['after', 'run', 'group', 'kind', 'waitMs'];

interface Query {
  readonly after: number | undefined;
  readonly run: string | undefined;
  readonly filter: EventFilter;
  readonly waitMs: number;
}

/** A parameter with no value counts as absent. */
function queryOf(url: string): Query {
  const parameters = parametersOf(url, PARAMETERS);
  const list = (name: string): string[] | undefined => {
    const items = parameters.getAll(name).flatMap((value) => value.split(',').filter(Boolean));
    return items.length === 0 ? undefined : items;
  };
  const count = (name: string, most: number): number | undefined => {
    const text = list(name)?.join();
    if (text === undefined) return undefined;
    if (/^\d+$/.test(text) && Number(text) <= most) return Number(text);
    throw bad(`${name} must be a whole number from 0 to ${most}, not ${quote(text)}.`);
  };
  return {
    after: count('after', Number.MAX_SAFE_INTEGER),
    run: list('run')?.join(),
    // The backend checks the kinds.
    filter: { groups: list('group'), kinds: list('kind') as EventFilter['kinds'] },
    waitMs: count('waitMs', MAX_WAIT_MS) ?? 0,
  };
}

export function eventsRoute(clock: Clock): Route {
  const run = Math.floor(clock.now()).toString(36);
  let waiting = 0;
  return route('GET', '/admin/events', ({ backend, request, respond }) => {
    const { filter, waitMs, ...known } = queryOf(request.url);
    const bounds = (): { dropped: number; newest: number } => {
      const backlog = backend.events();
      return { dropped: (backlog[0]?.id ?? 1) - 1, newest: backlog.at(-1)?.id ?? 0 };
    };
    const { dropped, newest } = bounds();
    const restarted = (known.run ?? run) !== run || (known.after ?? 0) > newest;
    const after = restarted ? 0 : (known.after ?? dropped);
    /** Nothing that matches has an id between `after` and `firstWanted`. */
    const page = (firstWanted: number): HttpResponse => {
      const now = bounds();
      const missed = Math.max(0, now.dropped + 1 - firstWanted);
      const body: EventsPage = {
        run,
        restarted,
        missed,
        next: now.newest,
        events: backend.events(after, filter),
      };
      return withView(json(body), backend, filter.groups?.length === 1 ? filter.groups[0] : undefined);
    };
    const hasNews = backend.events(after, filter).length > 0 || restarted || after < dropped;
    if (hasNews || waitMs === 0) return page(after + 1);

    if (waiting >= MAX_WAITING)
      throw new CallError('overloaded', `${MAX_WAITING} requests are waiting for events already.`);
    let isOver = false;
    const cancel = (): void => {
      if (isOver) return;
      isOver = true;
      waiting--;
      for (const stop of stops) stop();
    };
    const answer = (firstWanted: number): void => {
      cancel();
      respond(page(firstWanted));
    };
    const stops = [
      backend.subscribe(({ id }) => answer(id), filter),
      clock.after(waitMs, () => answer(Infinity)),
    ];
    waiting++;
    return cancel;
  });
}
