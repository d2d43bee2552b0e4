/** Turns the evidence into one list of things to show, in order of time. */
import { counted } from '../../base/text.js';
import type { Entry } from '../../logging/entries.js';
import type { Call, Evidence, Happening, Violation } from '../evidence.js';
import type { Logged } from '../journal.js';
import type { Run } from '../verdict.js';
import { describeCall, describeEntry, describeOutcome, describeReply } from '../words.js';
import { clip } from './markup.js';

const MAX_LISTED = 8;

export type Lane =
  | { readonly of: 'checks' | 'faults' | 'node' }
  /** One of a cluster's nodes. */
  | { readonly of: 'host'; readonly host: string }
  | { readonly of: 'client'; readonly client: number }
  | { readonly of: 'group'; readonly group: string }
  | { readonly of: 'member'; readonly group: string; readonly member: string };

export interface Words {
  /** The lines on its mark in the chart. */
  readonly label: readonly string[];
  readonly text: string;
}

export interface Item {
  readonly kind: Happening['kind'] | Call['outcome'] | 'pending' | 'record' | 'execution' | 'violation';
  readonly lane: Lane;
  readonly at: number;
  /** Undefined if it takes no time. */
  readonly until?: number;
  /** When a call was sent again. */
  readonly retries?: readonly number[];
  /** Its part in the first violation: the violation itself, the call or member that it names, or that call's trail. */
  readonly blame?: 'first' | 'culprit' | 'trail';
  /** Put off, as most items of a long run are never shown. */
  readonly words: () => Words;
}

export const SIGNS = {
  ok: '✓',
  failed: '✗',
  'not-executed': '⊘',
  unknown: '?',
  pending: '…',
  fault: '↯',
  checkpoint: '◆',
  notice: 'i',
  warning: '!',
  print: '»',
  violation: '✖',
} as const;

export function describeTime(ms: number): string {
  return `${ms.toFixed(3).replace(/\B(?=(\d{3})+\.)/g, ',')} ms`;
}

export function nameOf(lane: Lane): string {
  if (lane.of === 'client') return lane.client === 0 ? 'client 0 (invariants)' : `client ${lane.client}`;
  if (lane.of === 'host') return lane.host;
  return clip(lane.of === 'member' ? lane.member : lane.of === 'group' ? lane.group : lane.of, 100);
}

/** A member's name without its group's. */
export function shortName(member: string): string {
  return member.slice(member.lastIndexOf('/') + 1);
}

function some<Each>(all: readonly Each[], describe: (each: Each, index: number) => string): string[] {
  const more = all.length - MAX_LISTED;
  return [...all.slice(0, MAX_LISTED).map(describe), ...(more > 0 ? [`and ${more} more`] : [])];
}

function callItem(call: Call, evidence: Evidence, isCulprit: boolean): Item {
  const kind = call.return === Infinity ? 'pending' : call.outcome;
  const retries = call.attempts.slice(1);
  const words = (): Words => {
    const [request, outcome] = [describeCall(call), describeOutcome(call)];
    const positions = evidence.journals.get(call.group)?.positionsOf(call.identities) ?? [];
    const facts = [
      call.step !== undefined && `Step ${call.step + 1} of the plan.`,
      positions.length > 0 && `In the log at ${some(positions, String).join(', ')}.`,
      retries.length > 0 && `Sent again at ${some(retries, describeTime).join(', ')}.`,
      call.outcome !== 'failed' && call.error?.message,
    ];
    const again = retries.length > 0 ? `↻${retries.length} · ` : '';
    return {
      label: [request, `${again}${SIGNS[kind]} ${outcome}`],
      text: `${request} → ${outcome}\n${facts.filter(Boolean).join(' ')}`.trimEnd(),
    };
  };
  const lane = { of: 'client', client: call.client } as const;
  return {
    kind,
    lane,
    at: call.call,
    until: call.return,
    retries,
    words,
    blame: isCulprit ? 'culprit' : undefined,
  };
}

/** A group may be called `node` or `faults`, so the kind has a say. */
function laneOf({ lane, kind }: Happening, { journals }: Evidence): Lane {
  if (kind === 'fault') return { of: 'faults' };
  if (kind !== 'recovering' && kind !== 'live' && journals.has(lane)) return { of: 'group', group: lane };
  if (lane === 'node') return { of: 'node' };
  if (lane.startsWith('node ')) return { of: 'host', host: lane };
  const slash = lane.lastIndexOf('/');
  return slash < 0
    ? { of: 'group', group: lane }
    : { of: 'member', group: lane.slice(0, slash), member: lane };
}

function happeningItem(happening: Happening, evidence: Evidence, first: Violation | undefined): Item {
  const { kind, at, until, text } = happening;
  const lane = laneOf(happening, evidence);
  const words = (): Words => {
    if (kind === 'recovering' || kind === 'live')
      return { label: [lane.of === 'member' ? `${shortName(lane.member)} ${kind}` : kind], text };
    return { label: [kind === 'checkpoint' ? '◆ checkpoint' : `${SIGNS[kind]} ${text}`], text };
  };
  const isCulprit =
    lane.of === 'member' && lane.member === first?.member && at <= first.at && first.at <= (until ?? at);
  return { kind, lane, at, until, words, blame: isCulprit ? 'culprit' : undefined };
}

function entryText(group: string, entry: Entry): string {
  if (entry.kind === 'call') return describeEntry(group, entry);
  return entry.kind === 'reply'
    ? `reply to its call ${entry.call}: ${describeReply(entry.reply)}`
    : entry.kind;
}

function listed(verb: string, count: string, lines: readonly string[]): string {
  return [lines.length === 1 ? verb : `${verb} ${count}:`, lines.join('\n')].join(
    lines.length === 1 ? ' ' : '\n',
  );
}

function rangeOf(first: number, last: number): string {
  return first === last ? String(first) : `${first}–${last}`;
}

function recordWords(group: string, { first, entries }: Logged): Words {
  const names = entries.map(({ entry }) => (entry.kind === 'call' ? entry.method : entry.kind));
  const lines = some(entries, ({ entry }, index) => `${first + index}: ${entryText(group, entry)}`);
  return {
    label: [`${rangeOf(first, first + entries.length - 1)} ${[...new Set(names)].join(', ')}`],
    text: listed('Logged', counted(entries.length, 'position'), lines),
  };
}

type Execution = Evidence['executions'][number];

/** What one member began in one instant is one item, as a replay begins a whole log so. */
function burstsOf(executions: readonly Execution[]): (Execution & { readonly positions: number[] })[] {
  const bursts: ReturnType<typeof burstsOf> = [];
  for (const execution of executions) {
    const last = bursts.at(-1);
    if (last?.member === execution.member && last.at === execution.at)
      last.positions.push(execution.position);
    else bursts.push({ ...execution, positions: [execution.position] });
  }
  return bursts;
}

function executionWords(group: string, positions: readonly number[], { journals }: Evidence): Words {
  const lines = some(
    positions,
    (position) => `${position}: ${describeEntry(group, journals.get(group)?.entryAt(position))}`,
  );
  return {
    label: [`▸ ${rangeOf(positions[0] ?? 0, positions.at(-1) ?? 0)}`],
    text: listed('Began', counted(positions.length, 'call'), lines),
  };
}

function violationItem({ check, at, message }: Violation, index: number): Item {
  const label = [`${SIGNS.violation} ${index === 0 ? 'first wrong step' : `also ${check}`}`];
  return {
    kind: 'violation',
    lane: { of: 'checks' },
    at,
    blame: index === 0 ? 'first' : undefined,
    words: () => ({ label, text: `${check}: ${message}` }),
  };
}

/** At equal times, causes come before their effects. */
export function itemsOf({ evidence, violations }: Run): Item[] {
  const [first] = violations;
  const culprit = first?.call;
  const trail = (culprit && evidence.journals.get(culprit.group)?.positionsOf(culprit.identities)) ?? [];
  const blameFor = (group: string, holds: (position: number) => boolean): Item['blame'] =>
    group === culprit?.group && trail.some(holds) ? 'trail' : undefined;

  const records = [...evidence.journals].flatMap(([group, journal]) =>
    journal.records.map((record): Item => ({
      kind: 'record',
      lane: { of: 'group', group },
      at: record.at,
      blame: blameFor(group, (position) => position - record.first in record.entries),
      words: () => recordWords(group, record),
    })),
  );
  const executions = burstsOf(evidence.executions).map(({ at, group, member, positions }): Item => ({
    kind: 'execution',
    lane: { of: 'member', group, member },
    at,
    blame: blameFor(group, (position) => positions.includes(position)),
    words: () => executionWords(group, positions, evidence),
  }));
  return [
    ...evidence.calls.map((call) => callItem(call, evidence, call === culprit)),
    ...records,
    ...executions,
    ...evidence.happenings.map((happening) => happeningItem(happening, evidence, first)),
    ...violations.map(violationItem),
  ].sort((a, b) => a.at - b.at);
}
