/** The node's events, newest first. */
import type { GroupEvent } from '../base/events.js';
import { h, type View } from './dom.js';
import { moment, whole } from './format.js';
import { badge, panel } from './parts.js';
import { type Known, linkTo, redraw, state, type Tone } from './state.js';

const MAX_SHOWN = 200;

function describe(event: GroupEvent): readonly [Tone, string, string] {
  switch (event.kind) {
    case 'fault':
      return [
        'bad',
        event.cause,
        `${event.members.join(', ')} ${event.members.length > 1 ? 'are' : 'is'} out: ${event.text}`,
      ];
    case 'view': {
      const members = event.members.map((id) => (id === event.primary ? `${id} (primary)` : id));
      return ['plain', 'view', `${event.style}, with ${members.join(', ') || 'no live member'}`];
    }
    case 'isolated':
      return ['warn', 'isolated', event.text];
    case 'upgraded':
      return [
        'good',
        'upgraded',
        `The code ${event.code.slice(0, 12)} took over at position ${whole(event.position)}.`,
      ];
    case 'failed':
      return ['bad', 'failed', event.text];
  }
}

export function eventsPanel({ events, overview, run }: Known): View {
  const wanted = events.filter(
    ({ kind }) => !state.showsOnlyFaults || (kind !== 'view' && kind !== 'upgraded'),
  );
  const rows = wanted
    .slice(-MAX_SHOWN)
    .reverse()
    .map((event) => {
      const [tone, word, text] = describe(event);
      return h(
        'li',
        { key: `${run} ${event.id}` },
        h('time.muted', { datetime: new Date(event.at).toISOString() }, moment(event.at, overview.at)),
        badge(tone, word),
        // The list of groups has the same links, and the keyboard would have hundreds more to pass.
        h(
          'span.what',
          {},
          h('a', { href: linkTo(event.group), tabindex: -1 }, event.group),
          ' ',
          h('bdi', {}, text),
        ),
      );
    });
  const isAll = (events[0]?.id ?? 1) === 1;
  const scope = isAll
    ? 'on record since the node started'
    : `among the newest ${whole(events.length)} events`;
  const onchange = ({ target }: Event): void =>
    redraw({ showsOnlyFaults: (target as HTMLInputElement).checked });
  return panel(
    'Events',
    h(
      'label.muted',
      {},
      h('input', { type: 'checkbox', checked: state.showsOnlyFaults, onchange }),
      'Only faults',
    ),
    rows.length === 0
      ? h('p.muted', {}, `No ${state.showsOnlyFaults ? 'fault' : 'event'} is ${scope}.`)
      : h('ol.events', { tabindex: 0, 'aria-label': 'Events of all groups, newest first' }, ...rows),
    wanted.length > MAX_SHOWN &&
      h('p.muted', {}, `These are the newest ${MAX_SHOWN}. The command lockstep events gives more.`),
  );
}
