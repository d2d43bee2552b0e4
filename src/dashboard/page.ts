/** The page as a whole: the bar, the list of groups, the way in, the dialog and the notices. */
import { counted } from '../base/text.js';
import { dismiss } from './actions.js';
import { hasToken } from './api.js';
import { type Child, h, type View } from './dom.js';
import { eventsPanel } from './events.js';
import { compact, timeOfDay } from './format.js';
import { groupHead, membersPanel } from './group.js';
import { nodesPanel } from './nodes.js';
import { badge, healthOf, note } from './parts.js';
import { plotsPanel } from './plots.js';
import { signIn, signOut } from './polling.js';
import { schedulerPanel } from './scheduler.js';
import { inspectedNow, type Known, linkTo, type Question, redraw, selected, state } from './state.js';

const FILTER_FROM = 8;
const MAX_LISTED = 200;

/** The policy lets no form be sent, so nothing that is typed can get into an address. */
function submitted(use: (fields: FormData) => void): (event: SubmitEvent) => void {
  return (event) => {
    event.preventDefault();
    use(new FormData(event.target as HTMLFormElement));
  };
}

function bar(): View {
  const { known, lost } = state;
  const { node, domain } = known?.overview.cluster ?? {};
  return h(
    'header.bar',
    {},
    known &&
      h(
        'button.skip',
        { type: 'button', onclick: () => document.querySelector('main')?.focus() },
        'Skip the list of groups',
      ),
    h('img', { src: 'icon.svg', alt: '', width: 24, height: 24 }),
    h('strong', {}, 'Lockstep'),
    h(
      'span.muted.where',
      {},
      node === undefined ? location.host : `node ${node} of ${domain ?? ''}, at ${location.host}`,
    ),
    known && (lost === undefined ? badge('good', 'connected') : badge('bad', 'not connected')),
    known && hasToken() && h('button', { type: 'button', onclick: signOut }, 'Sign out'),
  );
}

function alerts(): View {
  const { known, lost, heardAt = 0 } = state;
  const problem = known?.overview.cluster?.problem ?? undefined;
  const stale = known ? `This is how things stood at ${timeOfDay(heardAt)}. ` : '';
  return h(
    'div.alerts',
    { role: 'alert' },
    lost !== undefined && note('bad', lost, `${stale}The page keeps trying.`),
    lost === undefined && problem !== undefined && note('bad', problem),
  );
}

function entryForm({ problem, asks }: NonNullable<typeof state.entry>): View {
  const onsubmit = submitted((fields) => signIn((fields.get('token') as string).trim(), fields.has('keep')));
  const refusal = h('div', { role: 'alert' }, problem !== undefined && note('bad', problem));
  if (!asks)
    return h(
      'main.entry',
      { key: 'closed' },
      h('div.panel', {}, h('h1', {}, 'The dashboard is closed'), refusal),
    );
  return h(
    'main.entry',
    { key: 'entry' },
    h(
      'form.panel',
      { method: 'post', onsubmit },
      h('h1', {}, 'Sign in'),
      h(
        'p.muted',
        {},
        "Paste a line of the node's ",
        h('code.code', {}, '--admin-token-file'),
        ', or the value of its ',
        h('code.code', {}, 'LOCKSTEP_ADMIN_TOKEN'),
        '.',
      ),
      h(
        'label.field',
        {},
        'Admin token',
        h('input', {
          type: 'password',
          name: 'token',
          required: true,
          autofocus: true,
          autocomplete: 'current-password',
        }),
      ),
      h('label', {}, h('input', { type: 'checkbox', name: 'keep' }), 'Keep it until this tab is closed'),
      refusal,
      h('button.main', {}, 'Sign in'),
    ),
  );
}

/** A group that only other groups call, or only other nodes' callers, is not idle. */
function activityOf({ overview, samples }: Known, group: string): string {
  const calls = overview.rates[group] ?? 0;
  const entries = Math.round(samples.get(group)?.at(-1)?.entriesPerSecond ?? 0);
  if (calls > 0) return `${compact(calls)} ${calls === 1 ? 'call' : 'calls'}/s`;
  return entries > 0 ? `${compact(entries)} ${entries === 1 ? 'entry' : 'entries'}/s` : '';
}

function groupList(known: Known): View {
  const all = [...known.groups].map(([name, status]) => ({ name, status, health: healthOf(name, status) }));
  const troubled = all.filter(({ health }) => health[0] !== 'good');
  const isMany = all.length >= FILTER_FROM;
  // Among many, one that needs attention must not be out of sight. Among few, the order had better stay.
  const ordered = isMany ? [...new Set([...troubled, ...all])] : all;
  const matching = ordered.filter(
    ({ name }) => !isMany || name.toLowerCase().includes(state.filter.trim().toLowerCase()),
  );
  const current = selected();
  const items = matching.slice(0, MAX_LISTED).map(({ name, status, health: [tone, word] }) => {
    const live = status.members.filter((member) => member.state === 'live').length;
    return h(
      'li',
      { key: name },
      h(
        `a.${tone}`,
        { href: linkTo(name), 'aria-current': name === current },
        h('span.name', {}, name),
        h('span.muted.number', {}, activityOf(known, name)),
        h('span.detail', {}, tone === 'good' ? `${status.style}, ${live} live` : word),
      ),
    );
  });
  const oninput = ({ target }: Event): void => redraw({ filter: (target as HTMLInputElement).value });
  return h(
    'nav',
    { 'aria-label': 'Groups' },
    h(
      'header',
      {},
      h('h2', {}, counted(all.length, 'group')),
      troubled.length > 0 && badge('warn', `${troubled.length} in trouble`),
    ),
    isMany &&
      h('input', {
        type: 'search',
        placeholder: 'Filter',
        'aria-label': 'Filter groups',
        value: state.filter,
        oninput,
      }),
    h('ul', {}, ...items),
    matching.length > MAX_LISTED &&
      h('p.muted', {}, `The filter finds the other ${matching.length - MAX_LISTED}.`),
    isMany && matching.length === 0 && h('p.muted', {}, 'No name matches.'),
  );
}

function content(known: Known): View {
  const name = selected();
  const status = known.groups.get(name ?? '');
  const { cluster } = known.overview;
  const ofNode = [cluster && nodesPanel(cluster, [...known.groups.values()]), eventsPanel(known)];
  if (name === undefined || status === undefined) {
    const title = name === undefined ? 'This node has no group' : `There is no group ${name}`;
    return h('main', { tabindex: -1 }, h('div.head', {}, h('h1', {}, title)), h('div.column', {}, ...ofNode));
  }
  const { inspection, problem } = inspectedNow(name);
  return h(
    'main',
    { tabindex: -1 },
    ...groupHead(name, status, inspection),
    plotsPanel(known, name),
    h(
      'div.columns',
      {},
      membersPanel(name, status, inspection),
      schedulerPanel(inspection, problem),
      h('div.column', {}, ...ofNode),
    ),
  );
}

function questionForm({ title, text, choices = [], verb, isHarmful, onConfirm }: Question): View {
  const close = (): void => document.querySelector('dialog')?.close();
  const onsubmit = submitted((fields) => {
    close();
    onConfirm((fields.get('choice') as string | null) ?? undefined);
  });
  const options = choices.map(({ name, text: meaning, isCurrent }) =>
    h(
      'label.option',
      {},
      h('input', { type: 'radio', name: 'choice', value: name, checked: isCurrent, autofocus: isCurrent }),
      h('strong', {}, name, isCurrent && h('span.muted', {}, ' now')),
      h('span.muted', {}, meaning),
    ),
  );
  return h(
    'form',
    { onsubmit },
    h('h2', { id: 'question' }, title),
    h('p.muted', {}, text),
    options.length > 0 && h('div', { role: 'radiogroup', 'aria-labelledby': 'question' }, ...options),
    h(
      'div.tools',
      {},
      h('button', { type: 'button', onclick: close }, 'Cancel'),
      h(isHarmful ? 'button.harmful' : 'button.main', {}, verb),
    ),
  );
}

function notices(): View {
  const items = state.notices.map(({ id, tone, title, text }) =>
    h(
      'div.notice',
      { key: id },
      note(tone, title, text),
      h('button', { type: 'button', 'aria-label': 'Dismiss', onclick: () => dismiss(id) }, '×'),
    ),
  );
  return h('div.notices', { role: 'status', 'aria-atomic': 'false' }, ...items);
}

export function page(): Child[] {
  const { known, entry, question, lost } = state;
  const onclose = (): void => redraw({ question: undefined });
  return [
    bar(),
    alerts(),
    entry && entryForm(entry),
    known && h(lost === undefined ? 'div.layout' : 'div.layout.stale', {}, groupList(known), content(known)),
    question && h('dialog', { 'aria-labelledby': 'question', onclose }, questionForm(question)),
    notices(),
  ];
}
