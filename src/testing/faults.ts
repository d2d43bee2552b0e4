/** The faults that a test can ask for, and the moments at which they can strike. docs/testing.md describes each. */
import { badOption, refuseUnknown, wholeNumber } from '../base/bad-option.js';
import { STYLE_NAMES, type StyleName } from '../base/properties.js';
import { choices } from '../base/suggest.js';
import { listOf, quote } from '../base/text.js';

/** Between clients and nodes. */
export const NETWORK_FAULTS = [
  'lose-messages',
  'repeat-messages',
  'delay-messages',
  'reorder-messages',
  'partition',
  'partition-requests',
  'partition-replies',
] as const;

export const EFFECT_FAULTS = ['fail-effect', 'lose-effect-result', 'hang-effect', 'slow-effect'] as const;

/** These need several nodes. */
export const CLUSTER_FAULTS = [
  'rolling-restart',
  'lose-disk',
  'bad-link',
  'partition-nodes',
  'cut-off-etcd',
  'lose-quorum',
  'unknown-outcomes',
  'full-etcd',
  'lag-watches',
] as const;

export const FAULT_KINDS = [
  'crash-member',
  'pause-member',
  'slow-member',
  'crash-node',
  'pause-node',
  'restart-node',
  'power-loss',
  ...NETWORK_FAULTS,
  'clock-jump',
  'flip-bit',
  'full-disk',
  'failed-sync',
  'checkpoint',
  'switch-style',
  'add-member',
  'remove-member',
  'migrate-member',
  'set-primary',
  'upgrade',
  'poison-call',
  ...EFFECT_FAULTS,
  ...CLUSTER_FAULTS,
] as const;

export const MOMENTS = [
  'received',
  'written',
  'logged',
  'executed',
  'replying',
  'nested-call',
  'nested-reply',
  'checkpoint',
  'recovery',
  'step',
] as const;

/** Only a cluster comes to `takeover`, and only a service with effects to `effect`. */
const ALL_MOMENTS = [...MOMENTS, 'takeover', 'effect'] as const;

export type FaultKind = (typeof FAULT_KINDS)[number];
export type Moment = (typeof ALL_MOMENTS)[number];

export function isEffectFault(kind: FaultKind): boolean {
  return (EFFECT_FAULTS as readonly FaultKind[]).includes(kind);
}

export function isNetworkFault(kind: FaultKind): boolean {
  return (NETWORK_FAULTS as readonly FaultKind[]).includes(kind);
}

function isClusterFault(kind: FaultKind): boolean {
  return (CLUSTER_FAULTS as readonly FaultKind[]).includes(kind);
}

export const CRASHES: readonly FaultKind[] = ['crash-node', 'power-loss', 'crash-member'];

/** Those that an operator asks for. They last until they are done. */
export const CHANGES: readonly FaultKind[] = [
  'checkpoint',
  'switch-style',
  'add-member',
  'remove-member',
  'migrate-member',
  'set-primary',
  'upgrade',
];
/** A poison call changes what a service does, so it has to be asked for. A scenario with effects gets their faults too, as does a cluster. */
export const DEFAULT_KINDS = FAULT_KINDS.filter(
  (kind) => kind !== 'poison-call' && !isEffectFault(kind) && !isClusterFault(kind),
);

/** A scripted fault. The seed picks what is left open. */
export interface Fault {
  readonly fault: FaultKind;
  /** It waits for this moment. */
  readonly when?: Moment;
  /** Only for this group, and at a moment of a call to this method, or of this effect. */
  readonly group?: string;
  readonly method?: string;
  /** How many such moments to let pass first. */
  readonly skip?: number;
  /** How many operations begin before it strikes, or starts to wait. */
  readonly after?: number;
  /** Strikes all members of the group, or all nodes, not one. */
  readonly all?: boolean;
  /** How long it lasts, or the node stays down. */
  readonly forMs?: number;
  /** How far the clock jumps; back if it is negative. */
  readonly byMs?: number;
  /** The style to switch to. */
  readonly style?: StyleName;
  /** The file to upgrade to. By default it is the same code, as after an edit of a comment. */
  readonly to?: string | URL;
}

const FIELDS = ['fault', 'when', 'group', 'method', 'skip', 'after', 'all', 'forMs', 'byMs', 'style', 'to'];
const WITHOUT_METHOD: readonly Moment[] = ['nested-reply', 'checkpoint', 'recovery', 'takeover', 'step'];
const MAX_JUMP_MS = 10 * 365 * 86_400_000;

function oneOf<Name extends string>(what: string, value: unknown, names: readonly Name[]): Name {
  if (names.includes(value as Name)) return value as Name;
  throw badOption(`${quote(String(value))} is not ${what}. ${choices(String(value), names)}`);
}

export function faultKindOf(value: unknown): FaultKind {
  return oneOf('a fault', value, FAULT_KINDS);
}

export function styleOf(value: unknown): StyleName {
  return oneOf('a style', value, STYLE_NAMES);
}

export function refuseIfAlone({ fault, when }: Fault, nodes: number): void {
  const name = isClusterFault(fault)
    ? `fault ${quote(fault)}`
    : when === 'takeover' && `moment ${quote(when)}`;
  if (name && nodes < 2) throw badOption(`The ${name} needs a cluster. Set \`nodes\` to 2 or more.`);
}

export function checkFault(fault: Fault, groups: readonly string[]): Fault {
  refuseUnknown(fault, FIELDS, ' of a fault');
  const { when, group, method, byMs } = fault;
  faultKindOf(fault.fault);
  if (when !== undefined) oneOf('a moment', when, ALL_MOMENTS);
  if (group !== undefined) oneOf('a group', group, groups);
  if (fault.style !== undefined) styleOf(fault.style);
  if (fault.to !== undefined && group === undefined && groups.length > 1)
    throw badOption('An upgrade to another file needs its `group`.');
  if (
    method !== undefined &&
    fault.fault !== 'poison-call' &&
    !isEffectFault(fault.fault) &&
    (when === undefined || WITHOUT_METHOD.includes(when))
  ) {
    const moments = ALL_MOMENTS.filter((moment) => !WITHOUT_METHOD.includes(moment));
    throw badOption(`A fault's method needs one of these as its \`when\`: ${listOf(moments)}.`);
  }
  for (const name of ['skip', 'after', 'forMs'] as const)
    if (fault[name] !== undefined) wholeNumber(`A fault's ${name}`, fault[name], 0);
  if (byMs !== undefined) wholeNumber("A fault's byMs", byMs, -MAX_JUMP_MS, MAX_JUMP_MS);
  return fault;
}

export function describeFault({ fault, when, group, method, skip = 0, all, forMs, byMs }: Fault): string {
  const subject = [group, method && `${method}()`].filter(Boolean).join('.');
  const details = [
    all === true && `of all ${fault.endsWith('-member') ? 'members' : 'nodes'}`,
    byMs !== undefined && `by ${byMs} ms`,
    forMs !== undefined && `for ${forMs} ms`,
    when && `at the moment "${when}"`,
    subject && `in ${subject}`,
    skip > 0 && `after ${skip} such`,
  ];
  return [fault, ...details.filter(Boolean)].join(' ');
}
