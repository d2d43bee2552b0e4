/** Small views that several panels share. */
import type { GroupStatus } from '../base/status.js';
import { type Child, h, type View } from './dom.js';
import { state, type Tone } from './state.js';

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

export function healthOf(
  group: string,
  { state: stage, problem, checkpointProblem, members }: GroupStatus,
): readonly [Tone, string] {
  const inspection = state.inspected?.group === group ? state.inspected.inspection : undefined;
  const replicas = state.known?.overview.replicas[group] ?? 1;
  if (stage !== 'serving') return [stage === 'failed' ? 'bad' : 'warn', stage];
  if (problem !== null) return ['bad', 'unavailable'];
  if (inspection?.scheduler === null && inspection.silent.length > 0) return ['warn', 'no member answers'];
  if (members.some((member) => member.state !== 'live')) return ['warn', 'recovering'];
  if (members.length < replicas) return ['warn', `${members.length} of ${replicas} members`];
  return checkpointProblem === null ? ['good', 'serving'] : ['warn', 'checkpoint failing'];
}
