/** Small views that several panels share. */
import { ailmentsOf } from '../base/health.js';
import type { GroupStatus } from '../base/status.js';
import { type Child, h, type View } from './dom.js';
import { inspectedNow, state, type Tone } from './state.js';

export function badge(tone: Tone, text: string): View {
  return h(`span.badge.${tone}`, {}, text);
}

export function note(tone: Tone, title: string, text = ''): View {
  return h(`p.note.${tone}`, {}, h('strong', {}, title), ' ', text);
}

/** A user's own text. Whatever direction it runs in, it does not reorder its neighbours. */
export function code(text: string): View {
  return h('bdi.code', {}, text);
}

/** It can take the focus, for when a button in it goes. */
export function panel(title: string, aside: Child, ...children: Child[]): View {
  const attributes = { key: title, 'aria-label': title, tabindex: -1 };
  return h('section.panel', attributes, h('header', {}, h('h2', {}, title), aside), ...children);
}

/** A heading that begins with `#` is that of a column of numbers. */
export function table(headings: readonly string[], rows: readonly View[]): View {
  const cells = headings.map((text) =>
    h(text.startsWith('#') ? 'th.number' : 'th', { scope: 'col' }, text.replace('#', '')),
  );
  return h('div.scrolls', {}, h('table', {}, h('thead', {}, h('tr', {}, ...cells)), h('tbody', {}, ...rows)));
}

/** It is never `disabled`, which would take the focus from it. */
export function actionButton(text: string, isBusy: boolean, act: () => void, label?: string): View {
  const isOff = isBusy || state.lost !== undefined;
  const onclick = (): void => (isOff ? undefined : act());
  return h(
    'button',
    { type: 'button', 'aria-disabled': isOff, 'aria-busy': isBusy, 'aria-label': label, onclick },
    text,
  );
}

export function healthOf(group: string, status: GroupStatus): readonly [Tone, string] {
  const [ailment] = ailmentsOf(status, state.known?.overview.thresholds[group]);
  if (ailment?.health === 'down') return ['bad', ailment.label];
  // No status shows this.
  const { inspection } = inspectedNow(group);
  if (inspection?.scheduler === null && inspection.silent.length > 0) return ['warn', 'no member answers'];
  return ailment ? ['warn', ailment.label] : ['good', 'serving'];
}
