/** The group that is selected: its heading, its facts and its members. */
import { lagOf } from '../base/health.js';
import type { GroupStatus } from '../base/status.js';
import type { Inspection, MemberDetail } from '../base/watching.js';
import { askForStyle, askToKill, checkpoint, isPending } from './actions.js';
import { type Child, h, type View } from './dom.js';
import { duration, size, whole } from './format.js';
import { actionButton, badge, healthOf, note, panel, table } from './parts.js';

function fact(name: string, value: string, detail: string): View {
  return h('div', { key: name }, h('dt', {}, name), h('dd', {}, value), h('dd.muted', {}, detail));
}

function checkpointDetail(
  { checkpoint: taken, position }: GroupStatus,
  inspection: Inspection | undefined,
): string {
  const last = inspection?.lastCheckpoint;
  if (last)
    return `${duration(Math.max(1000, Math.round(last.ageMs / 1000) * 1000))} ago, ${size(last.bytes)} in ${duration(last.durationMs)}`;
  return taken === null ? 'the log is whole' : `${whole(position - taken)} entries back`;
}

export function groupHead(name: string, status: GroupStatus, inspection: Inspection | undefined): Child[] {
  const { style, problem, checkpointProblem, leader, epoch, primary } = status;
  const isTaking = isPending(name, 'checkpoint');
  return [
    h(
      'div.head',
      {},
      h('h1', {}, name),
      badge(...healthOf(name, status)),
      h(
        'div.tools',
        {},
        actionButton('Checkpoint', isTaking, () => checkpoint(name)),
        actionButton('Switch style…', isPending(name, 'style'), () => askForStyle(name, style)),
      ),
    ),
    problem !== null && note('bad', 'It takes no calls.', problem),
    checkpointProblem !== null &&
      note('warn', 'The latest checkpoint failed, so the log grows.', checkpointProblem),
    h(
      'dl.facts',
      {},
      fact('Style', style, primary === null ? 'no primary' : `primary ${primary}`),
      leader !== undefined && fact('Leader', leader ?? 'none', epoch === undefined ? '' : `epoch ${epoch}`),
      fact(
        'Log position',
        whole(status.position),
        status.code === null ? '' : `code ${status.code.slice(0, 12)}`,
      ),
      fact(
        'Checkpoint',
        status.checkpoint === null ? 'none' : whole(status.checkpoint),
        checkpointDetail(status, inspection),
      ),
      fact(
        'Unanswered calls',
        inspection ? whole(inspection.unanswered) : '–',
        inspection ? `backlog ${whole(inspection.backlog)}` : '',
      ),
    ),
  ];
}

/** Only an inspection has it. That is of another moment, so its lag is carried over to the status. */
function readerOf({ position }: GroupStatus, inspection: Inspection | undefined): MemberDetail[] {
  const reader = inspection?.members.find(({ role }) => role === 'reader');
  if (!inspection || !reader) return [];
  return [{ ...reader, applied: Math.max(0, position - (inspection.position - reader.applied)) }];
}

export function membersPanel(name: string, status: GroupStatus, inspection: Inspection | undefined): View {
  const hasHosts = status.leader !== undefined;
  const members = [...status.members, ...readerOf(status, inspection)];
  const rows = members.map(({ id, role, state, applied, node }) => {
    const lag = lagOf(status.position, { role, applied });
    const isSilent = inspection?.silent.some(({ member }) => member === id) === true;
    return h(
      'tr',
      { key: id },
      h('th', { scope: 'row' }, id),
      hasHosts && h('td', {}, node ?? status.leader ?? '–'),
      h('td', {}, role.replace('-', ' ')),
      h('td', {}, isSilent ? badge('warn', 'busy') : badge(state === 'live' ? 'good' : 'warn', state)),
      h('td.number', {}, role === 'cold-backup' ? '–' : whole(applied)),
      h('td.number', {}, lag === undefined ? '–' : whole(lag)),
      // The reader is no member of the view, and no route names it.
      h(
        'td.number',
        {},
        role !== 'reader' &&
          actionButton(
            'Kill…',
            isPending(name, `kill ${id}`),
            () => askToKill(name, id, status.view),
            `Kill ${id}`,
          ),
      ),
    );
  });
  const headings = ['Member', ...(hasHosts ? ['Node'] : []), 'Role', 'State', '#Applied', '#Lag', '#Action'];
  return panel(
    'Members',
    undefined,
    rows.length === 0 ? h('p.muted', {}, 'It has no member now.') : table(headings, rows),
  );
}
