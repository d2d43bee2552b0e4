import type { Link, NodeRecord } from '../state/records.js';
import type { Drawn } from './drawn.js';
import type { Graph } from './graph.js';
import type { Matching } from './matching.js';
import type { Report } from './report.js';
import type { Roles } from './roles.js';

/** What the parts of one upgrade share. */
export interface Context {
  /** The old code's state at its seal. */
  readonly before: Graph;
  /** Its present state, in which the bootstrap's objects have the same links as in `before`. */
  readonly now: Graph;
  /** The new code's state at its seal. */
  readonly next: Graph;
  /** From `before` to `next`. */
  readonly matching: Matching;
  readonly roles: Roles;
  readonly drawn: Drawn;
  readonly report: Report;
  /** The classes, of either code, whose instances have private members. */
  readonly branded: ReadonlySet<Link>;
  /** The state to come: at first the nodes of `next`, whose links it has. */
  readonly nodes: NodeRecord[];
}
