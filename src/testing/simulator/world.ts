import type { LockstepError } from '../../base/errors.js';
import type { FaultyEffects } from '../effects/faulty.js';
import type { Evidence } from '../evidence.js';
import type { Moment } from '../faults.js';
import type { Plan } from '../plan.js';
import { Random } from '../random.js';
import type { Prepared } from '../scenario.js';
import type { Loop } from './loop.js';
import type { Poisons } from './poisons.js';

/** What a moment concerns. */
export interface Occasion {
  readonly group?: string;
  readonly methods?: readonly string[];
  readonly member?: string;
  /** In a cluster, where it happens. */
  readonly node?: string;
}

/** What all parts of one simulated run share. */
export interface World {
  readonly scenario: Prepared;
  readonly plan: Plan;
  readonly loop: Loop;
  readonly evidence: Evidence;
  readonly poisons: Poisons;
  readonly effects: FaultyEffects;
  /** Lets the faults that wait for this moment strike, before it returns. */
  moment(moment: Moment, occasion?: Occasion): void;
  /** Ends the run with no verdict: the services can't start even with no fault. */
  mistaken(error: LockstepError): void;
}

/** Gives the time that one step of some kind takes: mostly about `typicalMs`, and now and then far longer. */
export function latencies({ seed, jitter }: Plan, stream: string, typicalMs: number): () => number {
  if (!jitter) return () => typicalMs;
  const random = new Random(seed, stream);
  const scale = typicalMs * random.pick([0.25, 1, 1, 4]);
  return () => scale * (0.25 + 1.5 * random.float()) * (random.chance(0.02) ? 12 : 1);
}
