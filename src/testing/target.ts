import type { Clock } from '../base/environment.js';
import type { Properties } from '../base/properties.js';
import type { NodeStatus } from '../base/status.js';
import type { Transport } from '../protocol/backend.js';
import type { FaultStep } from './plan.js';

/** The properties that say how many members a group should have. */
export type Sizing = Partial<Pick<Properties, 'replicas' | 'minReplicas' | 'membership'>>;

/** What a plan runs against: a simulated node, or a real one. It keeps the run's `Evidence` of that node. */
export interface Target {
  readonly clock: Pick<Clock, 'after'>;
  /** Whether a request is on its way to the node. */
  readonly hasTraffic: boolean;
  /** Resolves once the node has first started. */
  started(): Promise<void>;
  /** Client 0 is spared by the network's faults. The result's methods are its own properties. */
  transportFor(client: number): Transport;
  inject(fault: FaultStep): void;
  /** Drops the faults that still wait for their moment, and resolves once the others have ended. */
  heal(): Promise<void>;
  /** Brings the journals up to date. */
  refresh(): Promise<void>;
  /** As it is in force. What it leaves out is as the plan says. */
  sizingOf(group: string): Promise<Sizing>;
  /** Undefined while the node is down. */
  status(): Promise<NodeStatus | undefined>;
}
