/** What a user says about a test, and the same once it is checked and built. */
import { badOption, isList, refuseUnknown, wholeNumber } from '../base/bad-option.js';
import type { CallError, Outcome } from '../base/errors.js';
import { MAX_SIMULATED_NODES } from '../base/limits.js';
import type { Remote, Untyped } from '../base/remote.js';
import { MAX_REPLICAS, STYLE_NAMES, type StyleName } from '../base/properties.js';
import { buildCode, type Code } from '../node/code.js';
import { filesOf, pathOf } from '../node/options.js';
import type { Program } from '../realm/bundle/bundle.js';
import { checkMakeFakes, type MakeFakes } from './effects/fakes.js';
import {
  checkFault,
  CLUSTER_FAULTS,
  DEFAULT_KINDS,
  EFFECT_FAULTS,
  type Fault,
  type FaultKind,
  faultKindOf,
  refuseIfAlone,
  styleOf,
} from './faults.js';
import type { Model } from './linearizability/check.js';
import type { StreamTools } from './streams.js';

export type Check =
  | 'agreement'
  | 'recovery'
  | 'durability'
  | 'exactly-once'
  | 'invariants'
  | 'linearizability'
  | 'progress'
  | 'cluster';

export type AnyServices = Record<string, Untyped>;

/** Each group's methods, by the group's name. */
export type Groups<Services = AnyServices> = { readonly [Name in keyof Services]: Remote<Services[Name]> };

/** What a model's `step` gets as its input. */
export interface CallInput {
  readonly group: string;
  readonly method: string;
  readonly args: readonly unknown[];
}

/** A call that the workload made. Times are milliseconds since the run began. */
export interface CallRecord extends CallInput {
  readonly client: number;
  readonly call: number;
  /** When the caller had its answer, or gave up. `Infinity` until then. */
  readonly return: number;
  /** `unknown` until then. */
  readonly outcome: Outcome | 'ok';
  readonly result: unknown;
  readonly error: CallError | undefined;
}

/** All that an operation may depend on, if a seed is to repeat it. */
export interface Tools extends StreamTools {
  /** From `least` to `most`, both included. It shrinks towards `least`. */
  readonly integer: (least: number, most: number) => number;
  /** It shrinks towards the first. */
  readonly pick: <Item>(items: readonly Item[]) => Item;
  readonly sleep: (delayMs: number) => Promise<void>;
  /** The number of the client that runs this operation. */
  readonly client: number;
  readonly history: readonly CallRecord[];
}

/** Makes one call or a few. A `CallError` that it lets through is an ordinary outcome; any other error is a failure. */
export type Action<Services = AnyServices> = (groups: Groups<Services>, tools: Tools) => unknown;

/** Fails by throwing, or by returning false or the like: 0, null, the empty string. It should change nothing. */
export type Invariant<Services = AnyServices, Fakes = object> = (
  groups: Groups<Services>,
  history: readonly CallRecord[],
  fakes: Fakes,
) => unknown;

/** `Services` gives each group's class, as in `{ bank: Bank }`, and `Fakes` what `effects` makes. */
export interface Scenario<Services = AnyServices, Fakes extends object = object> {
  /** The services' files. Each group is named after its file. */
  readonly services: readonly (string | URL)[];
  /** One kind of operation, or several by name. */
  readonly workload: Action<Services> | Readonly<Record<string, Action<Services>>>;
  /** They run whenever the groups have come to rest, and at the end. */
  readonly invariants?: Invariant<Services, Fakes> | Readonly<Record<string, Invariant<Services, Fakes>>>;
  /** Makes the fakes of the services' effects, afresh for each seed. Invariants get them as their third argument. */
  readonly effects?: MakeFakes<Fakes>;
  /**
   * What the history must be linearizable against. A call that failed in the service has its `CallError` as output.
   * The default is each service, run one call at a time. `false` leaves this check out.
   */
  readonly model?: Model<unknown, CallInput, unknown> | false;
  /** Groups, or methods as `GROUP.METHOD`, that other calls may see half done. The default model lets them. */
  readonly notAtomic?: readonly string[];
  /** Lets errors pass that no caller hears of: in timers, one-way calls, and promises that nothing awaits. */
  readonly allowUncaught?: boolean;
  /** The styles that a seed may start with, and switch to. The default is every one but `stateless`. */
  readonly styles?: readonly StyleName[];
  /** The kinds that a seed may draw, and scripted faults. The default is every kind but `poison-call`. */
  readonly faults?: readonly (FaultKind | Fault)[];
  /** With more than one, they form a cluster over a model of etcd. The default is 1. */
  readonly nodes?: number;
  /** Each of these four is picked by the seed, unless it is given. */
  readonly operations?: number;
  readonly clients?: number;
  readonly replicas?: number;
  readonly checkpointEvery?: number;
  /** How long a call may wait, and a group may take to recover. The default is 120,000. */
  readonly timeoutMs?: number;
}

export interface Prepared extends Pick<
  Scenario,
  'model' | 'effects' | 'operations' | 'clients' | 'replicas' | 'checkpointEvery'
> {
  /** Paths, by the name of their group. */
  readonly files: ReadonlyMap<string, string>;
  readonly code: Code;
  /** The same code, in objects that last, so that each is compiled once. */
  readonly programs: ReadonlyMap<string, Program>;
  readonly actions: ReadonlyMap<string, Action>;
  /** Each is given `fakes` by `withFakes`. */
  readonly invariants: ReadonlyMap<
    string,
    (groups: Groups, history: readonly CallRecord[], fakes?: object) => unknown
  >;
  /** Whether it has fakes, or its services have piscina tasks. */
  readonly hasEffects: boolean;
  readonly nodes: number;
  readonly kinds: readonly FaultKind[];
  readonly script: readonly Fault[];
  /** The code of the script's upgrades, by their `to`. */
  readonly upgrades: ReadonlyMap<string, Program>;
  readonly styles: readonly StyleName[];
  readonly notAtomic: readonly string[];
  readonly allowUncaught: boolean;
  readonly timeoutMs: number;
}

const FIELDS = [
  ...['services', 'workload', 'invariants', 'model', 'faults', 'notAtomic', 'allowUncaught', 'styles'],
  ...['operations', 'clients', 'replicas', 'checkpointEvery', 'timeoutMs', 'effects', 'nodes'],
];
const MAX_OPERATIONS = 1_000_000;
export const MAX_CLIENTS = 1000;
/** Well above the longest back-off of a client, or of a member that is rebuilt. */
const MIN_TIMEOUT_MS = 30_000;

function functionsOf<Item>(name: string, value: Item | Readonly<Record<string, Item>>): Map<string, Item> {
  if (typeof value === 'function') return new Map([[name, value]]);
  const entries = typeof value === 'object' && value !== null ? Object.entries(value) : undefined;
  if (entries?.every(([, each]) => typeof each === 'function')) return new Map(entries as [string, Item][]);
  throw badOption(
    `${name} must be a function, or an object of functions, such as ({ bank }) => bank.balance('ann').`,
  );
}

export function programsOf({ prelude, bundles }: Code): Map<string, Program> {
  return new Map([...bundles].map(([name, bundle]) => [name, { prelude, bundle }]));
}

/** The scenario for one run, whose invariants see that run's fakes. */
export function withFakes(scenario: Prepared, fakes: object): Prepared {
  const invariants: Prepared['invariants'] = new Map(
    [...scenario.invariants].map(([name, holds]) => [
      name,
      (groups, history) => holds(groups, history, fakes),
    ]),
  );
  return { ...scenario, invariants };
}

/** `others` names the options that the caller reads itself. */
export async function prepare(scenario: Scenario, others: readonly string[] = []): Promise<Prepared> {
  if (typeof scenario !== 'object' || (scenario as unknown) === null)
    throw badOption("Pass a scenario, such as { services: ['bank.ts'], workload }.");
  refuseUnknown(scenario, [...FIELDS, ...others]);
  const nodes = wholeNumber('nodes', scenario.nodes ?? 1, 1, MAX_SIMULATED_NODES);
  const {
    model,
    faults = nodes > 1 ? [...DEFAULT_KINDS, ...CLUSTER_FAULTS] : DEFAULT_KINDS,
    timeoutMs = 120_000,
    notAtomic = [],
    styles = STYLE_NAMES.filter((name) => name !== 'stateless'),
  } = scenario;
  const files = filesOf(scenario.services);
  const actions = functionsOf<Action>('workload', scenario.workload);
  if (actions.size === 0) throw badOption('workload must have at least one function.');
  const { init, step } = (model ?? {}) as { init?: unknown; step?: unknown };
  if (model !== undefined && model !== false && (typeof init !== 'function' || typeof step !== 'function'))
    throw badOption('model must be false, or have the functions init() and step(state, input, output).');
  if (!isList(faults)) throw badOption("faults must be a list, such as ['crash-node'], or [] for none.");
  if (!isList(styles) || styles.length === 0)
    throw badOption("styles must be a list, such as ['active', 'voting'].");
  const isNamed = (name: unknown): boolean =>
    [...files.keys()].some((group) => name === group || String(name).startsWith(`${group}.`));
  if (!isList(notAtomic) || !notAtomic.every(isNamed))
    throw badOption("notAtomic must list groups or their methods, such as ['seats.book'].");
  const isScripted = (fault: unknown): fault is Fault => typeof fault === 'object' && fault !== null;
  const given = (name: keyof Scenario, most?: number): number | undefined =>
    scenario[name] === undefined ? undefined : wholeNumber(name, scenario[name], 1, most);
  const checked = {
    files,
    nodes,
    actions,
    model,
    effects: checkMakeFakes(scenario.effects),
    notAtomic,
    allowUncaught: scenario.allowUncaught === true,
    styles: styles.map(styleOf),
    invariants: functionsOf<Invariant>('invariants', scenario.invariants ?? {}) as Prepared['invariants'],
    kinds: faults.filter((fault) => !isScripted(fault)).map(faultKindOf),
    script: faults.filter(isScripted).map((fault) => checkFault(fault, [...files.keys()])),
    operations: given('operations', MAX_OPERATIONS),
    clients: given('clients', MAX_CLIENTS),
    replicas: given('replicas', MAX_REPLICAS),
    checkpointEvery: given('checkpointEvery'),
    timeoutMs: wholeNumber('timeoutMs', timeoutMs, MIN_TIMEOUT_MS),
  };
  for (const fault of [...checked.kinds.map((kind) => ({ fault: kind })), ...checked.script])
    refuseIfAlone(fault, nodes);
  const code = await buildCode(files);
  const targets = checked.script.flatMap(({ to }) =>
    to === undefined ? [] : [[String(to), pathOf(to)] as const],
  );
  const hasEffects =
    checked.effects !== undefined || [...code.bundles.values()].some(({ outside }) => outside);
  return {
    ...checked,
    // As text, since a URL does not survive the way to another thread.
    script: checked.script.map((fault) => (fault.to ? { ...fault, to: String(fault.to) } : fault)),
    hasEffects,
    kinds: hasEffects && scenario.faults === undefined ? [...checked.kinds, ...EFFECT_FAULTS] : checked.kinds,
    code,
    programs: programsOf(code),
    upgrades: programsOf(await buildCode(new Map(targets))),
  };
}
