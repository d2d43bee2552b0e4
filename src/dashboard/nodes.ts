/** The nodes of a cluster, as the one that serves the page hears them. */
import type { ClusterStatus, GroupStatus } from '../base/status.js';
import { h, type View } from './dom.js';
import { duration, whole } from './format.js';
import { badge, note, panel, table } from './parts.js';
import type { Tone } from './state.js';

const TONES: Record<ClusterStatus['nodes'][number]['state'], Tone> = {
  serving: 'good',
  joining: 'warn',
  leaving: 'warn',
  'cut-off': 'bad',
  unreachable: 'bad',
};

export function nodesPanel(
  { nodes, node: own, domain, clockErrorMs }: ClusterStatus,
  groups: readonly GroupStatus[],
): View {
  const rows = nodes.map(({ name, zone, state, isRelayed }) =>
    h(
      'tr',
      { key: name },
      h('th', { scope: 'row' }, name, name === own && h('span.muted', {}, ' this one')),
      h('td', {}, badge(TONES[state], state), ' ', isRelayed && badge('warn', 'relayed')),
      h('td', {}, h('bdi', {}, zone ?? '–')),
      h('td.number', {}, whole(groups.filter(({ leader }) => leader === name).length)),
      h(
        'td.number',
        {},
        whole(groups.filter(({ members }) => members.some(({ node }) => node === name)).length),
      ),
    ),
  );
  const error = `${duration(Math.abs(clockErrorMs))} ${clockErrorMs > 0 ? 'ahead of' : 'behind'}`;
  return panel(
    'Nodes',
    h('span.muted', {}, `of the domain ${domain}`),
    clockErrorMs !== 0 && note('warn', `This host's clock is ${error} the cluster's.`),
    table(['Node', 'State', 'Zone', '#Leads', '#Members'], rows),
  );
}
