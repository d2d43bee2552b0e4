/** The entries for a node's start, its events and its stop. */
import { relative, resolve } from 'node:path';
import type { Level } from '../../base/environment.js';
import type { GroupEvent } from '../../base/events.js';
import { listOf } from '../../base/text.js';
import type { LockstepNode } from '../../node/start.js';
import type { Config } from '../config/load.js';
import type { Entry } from './entry.js';

function groupsOf(node: LockstepNode): object {
  return Object.fromEntries(
    Object.entries(node.status().groups).map(([name, { state, style, position, code }]) => [
      name,
      { state, style, position, code },
    ]),
  );
}

/** Programs wait for its first line, and take the URL from it. */
export function greeting(node: LockstepNode, { file, node: options }: Config): Entry {
  const { groups, cluster } = node.status();
  const { url = '', addresses } = node;
  const data = resolve(options.data);
  const isClosed = options.token !== undefined && options.adminToken === undefined;
  const dashboard = isClosed ? null : `${url}/admin/`;
  const text = `Lockstep is serving on ${url}, as process ${process.pid}, with its data in ${relative('.', data) || '.'}`;
  const lines = [text, ...addresses.slice(1).map((address) => `  and on ${address}`)];
  if (cluster) {
    const names = listOf(cluster.nodes.map(({ name }) => name));
    lines.push(`  It is the node ${cluster.node} of ${names}, in the domain ${cluster.domain}`);
  }
  for (const [name, { members, style, position, methods, app }] of Object.entries(groups)) {
    const ids = members.map(({ id, node: host }) => (host === undefined ? id : `${id} (${host})`));
    lines.push(`  ${name}: ${style} on ${ids.join(', ')}, at position ${position}`);
    if (app) lines.push(`    ${url}/app/${encodeURIComponent(name)}/ for its fetch()`);
    if (app && methods.every((method) => method === 'fetch')) continue;
    lines.push(
      `    POST /call/${encodeURIComponent(name)}/METHOD with a JSON array of arguments: ${listOf(methods)}`,
    );
  }
  lines.push(`  Dashboard: ${dashboard ?? 'closed, since the node has no admin token'}`);
  if (file !== undefined) lines.push(`  Config file: ${file}`);
  const config = file === undefined ? null : resolve(file);
  const fields = { event: 'start', url, addresses, dashboard, data, config, groups: groupsOf(node) };
  return { source: 'lockstep', level: 'info', text, fields, verbatim: lines.join('\n') };
}

export function farewell(exitCode: number): Entry {
  const fields = { event: 'stop', exitCode };
  return {
    source: 'lockstep',
    level: exitCode === 0 ? 'info' : 'error',
    text: 'Stopped.',
    fields,
    verbatim: '',
  };
}

function summaryOf(event: GroupEvent): [Level, string] {
  switch (event.kind) {
    case 'fault':
      return ['warn', `Lost ${listOf(event.members)}: ${event.text}`];
    case 'view':
      return ['info', `Now ${event.style} on ${listOf(event.members)}.`];
    case 'upgraded':
      return ['info', `Upgraded at position ${event.position}.`];
    case 'isolated':
    case 'failed':
      return ['error', event.text];
  }
}

/** Writes the node's events, from its first. The function that it returns writes any that have not been heard yet. */
export function followEvents(node: LockstepNode, write: (entry: Entry) => void): () => void {
  let last = 0;
  const catchUp = (): void => {
    for (const event of node.events(last)) {
      const { id, at, kind, group, ...details } = event;
      const [level, text] = summaryOf(event);
      const fields = { event: kind, ...details, text: undefined, at: new Date(at).toISOString() };
      write({ source: 'lockstep', group, level, text, fields, verbatim: '' });
      last = id;
    }
  };
  node.subscribe(catchUp);
  catchUp();
  return catchUp;
}
