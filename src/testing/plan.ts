/** A run, as data. A seed gives one, shrinking edits it, and a user may store it as JSON. */
import { badOption, wholeNumber } from '../base/bad-option.js';
import { MAX_SIMULATED_NODES } from '../base/limits.js';
import { type Layer, MAX_REPLICAS } from '../base/properties.js';
import { listOf, quote } from '../base/text.js';
import { creationOf } from '../node/options.js';
import { checkFault, type Fault, refuseIfAlone } from './faults.js';
import { MAX_CLIENTS, type Prepared } from './scenario.js';

export const PLAN_FORMAT = 1;
/** As `checkpointEvery`. */
export const NEVER = 1_000_000_000;

interface Timed {
  /** The pause before it. */
  readonly gapMs: number;
}

export interface OperationStep extends Timed {
  /** Its name in the workload. */
  readonly operation: string;
  readonly seed: number;
  /** What `integer` and `pick` give, as distances from their first choice. Past these, the seed decides. */
  readonly draws?: readonly number[];
}

export interface FaultStep extends Timed, Fault {
  /** Picks the member, the clients or the bit. */
  readonly seed: number;
  /** Its index in the user's script, if it comes from there. */
  readonly script?: number;
}

/** Waits until the groups have come to rest, and runs the invariants. */
export interface CheckStep extends Timed {
  readonly check: true;
}

export type Step = OperationStep | FaultStep | CheckStep;

export interface ClientPlan {
  /** Those with `shared-session` are one typed client, with several calls under way. */
  readonly identity: 'session' | 'shared-session' | 'key';
  /** An impatient client's. */
  readonly timeoutMs?: number;
  readonly replies?: 'majority';
}

export interface Plan {
  readonly format: typeof PLAN_FORMAT;
  /** For the services' random numbers, and the latencies. */
  readonly seed: number;
  /** Missing for a node on its own. */
  readonly nodes?: number;
  readonly replicas: number;
  readonly checkpointEvery: number;
  /** The other properties that the groups are created with. */
  readonly properties?: Layer;
  readonly segmentBytes: number;
  /** Whether latencies vary. */
  readonly jitter: boolean;
  /** Whether the steps begin while the node is still starting. */
  readonly isEager: boolean;
  readonly clients: readonly ClientPlan[];
  readonly steps: readonly Step[];
}

/** Checks a plan that a user has stored, against the scenario as it is now. */
export function checkPlan(plan: Plan, { actions, files, upgrades }: Prepared): Plan {
  const { format, clients, steps } = Object(plan) as Partial<Record<keyof Plan, unknown>>;
  if (typeof format === 'number' && format > PLAN_FORMAT)
    throw badOption(`This plan has format ${format}, which a later release of Lockstep wrote.`);
  if (format !== PLAN_FORMAT || !Array.isArray(steps) || !Array.isArray(clients) || clients.length === 0)
    throw badOption('plan must be the `plan` of a failure, or the contents of its .json file.');
  wholeNumber("The plan's seed", plan.seed, 0);
  wholeNumber("The plan's replicas", plan.replicas, 1, MAX_REPLICAS);
  wholeNumber("The plan's checkpointEvery", plan.checkpointEvery, 1);
  wholeNumber("The plan's number of clients", clients.length, 1, MAX_CLIENTS);
  const nodes = wholeNumber("The plan's nodes", plan.nodes ?? 1, 1, MAX_SIMULATED_NODES);
  creationOf(plan.properties ?? {});
  for (const [index, step] of plan.steps.entries()) {
    if (!['operation', 'fault', 'check'].some((kind) => kind in Object(step)))
      throw badOption(`Step ${index + 1} of the plan is no operation, fault or check.`);
    if (!(step.gapMs >= 0)) throw badOption(`A step's gapMs must be 0 or more, not ${String(step.gapMs)}.`);
    if ('fault' in step) {
      const fields = Object.entries(step).filter(([name]) => !['gapMs', 'seed', 'script'].includes(name));
      checkFault(Object.fromEntries(fields) as unknown as Fault, [...files.keys()]);
      refuseIfAlone(step, nodes);
      if (step.to !== undefined && !upgrades.has(String(step.to))) {
        const known = listOf([...upgrades.keys()]);
        throw badOption(
          `The plan upgrades to ${JSON.stringify(step.to)}, and the scenario's faults only to: ${known}.`,
        );
      }
    } else if ('operation' in step && !actions.has(step.operation)) {
      const known = listOf([...actions.keys()]);
      throw badOption(
        `The plan has the operation ${quote(step.operation)}, and the workload has only: ${known}.`,
      );
    }
  }
  return plan;
}
