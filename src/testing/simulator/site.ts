import type { Cancel } from '../../base/environment.js';
import type { Dial } from '../../base/network.js';
import type { NodeStatus } from '../../base/status.js';
import type { Backend } from '../../protocol/backend.js';
import type { Bundle } from '../../realm/bundle/bundle.js';
import type { FaultStep } from '../plan.js';
import type { Random } from '../random.js';
import type { Sizing } from '../target.js';
import type { Process } from './process.js';
import type { Watch } from './watch.js';
import type { Occasion } from './world.js';

/** A fault that has struck. */
export interface Strike {
  /** What it hit. */
  readonly detail?: string;
  readonly end?: Cancel;
  /** For one that lasts until it is done, and not for a given time. */
  readonly over?: Promise<unknown>;
}

/** The node that an operator turns to. */
export interface Operated {
  readonly life: (Process & { readonly domain?: Backend }) | undefined;
  readonly status: NodeStatus | undefined;
  /** What each service's file holds now. */
  readonly files: Map<string, Bundle>;
}

/** The hosts that a plan is run on: one, or a cluster. */
export interface Site {
  /** Resolves once every node has served. */
  readonly started: Promise<void>;
  /** Undefined while a node is down. */
  readonly status: NodeStatus | undefined;
  readonly members: readonly Watch[];
  /** Whether no bootstrap can be under way. */
  readonly isServing: boolean;
  start(): void;
  dialFor(client: number): Dial;
  sizingOf(group: string): Sizing;
  operated(random: Random): Operated;
  /** Has a sync fail. `withdraw` calls that off, if it has not come yet. */
  doomSync(step: FaultStep, onFailure: (path: string) => void): void;
  withdraw(): void;
  /** For a fault of the hosts, or between them. Undefined if there was nothing to strike. */
  strike(step: FaultStep, occasion: Occasion, random: Random): Strike | undefined;
  /** Cuts the power, and checks that what is left leads to the end of each log. */
  audit(): Promise<void>;
}
