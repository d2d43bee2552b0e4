/** All that is seen of one run. The checkers judge it, and the timeline draws it. Times are ms since it began. */
import { type CallError, messageOf, type Outcome } from '../base/errors.js';
import type { Attempt } from '../base/performer.js';
import type { Reply } from '../base/reply.js';
import type { Witness } from '../logging/entries.js';
import type { Program } from '../realm/bundle/bundle.js';
import { CRASHES, describeFault, type FaultKind } from './faults.js';
import { Journal } from './journal.js';
import type { FaultStep } from './plan.js';
import type { CallRecord, Check, Prepared } from './scenario.js';

export interface Violation {
  readonly check: Check;
  readonly at: number;
  readonly message: string;
  /** The call and the member at fault. */
  readonly call?: Call;
  readonly member?: string;
  /** It is likely, but the run is too long to be sure. */
  readonly isUnproven?: boolean;
  /** Which of the user's invariants or operations failed, if one did. */
  readonly rule?: string;
  /** What the user's code threw. */
  readonly cause?: unknown;
}

export interface Call extends CallRecord {
  return: number;
  outcome: Outcome | 'ok';
  result: unknown;
  error: CallError | undefined;
  /** The index of its step in the plan; undefined if an invariant made it. */
  readonly step: number | undefined;
  readonly timeoutMs: number;
  readonly encodedArgs: string;
  /** When each attempt was sent. */
  readonly attempts: number[];
  /** All that it was sent under, as `identityKey` gives them. */
  readonly identities: Set<string>;
  /** The last that came. */
  reply: Reply | undefined;
}

interface OfMember {
  readonly at: number;
  readonly group: string;
  /** Unique in the run: `bank/r1`, and after the node's second start `bank/r1#2`. */
  readonly member: string;
  readonly position: number;
}

/** A digest that a member computed. */
export interface Sighting extends OfMember, Witness {
  /** The checkpoint that the member began at, or 0. */
  readonly from: number;
}

/** An attempt at an effect, as it left the node. */
export interface Attempted extends Pick<Attempt, 'caller' | 'call' | 'args' | 'idempotencyKey'> {
  readonly at: number;
  readonly label: string;
  /** Another node had taken its group over, which this one could not know yet. */
  isDeposed?: boolean;
}

/** Something to show on the timeline. */
export interface Happening {
  /** `faults`, `node`, `node n1`, a group's name, or a member's, such as `bank/r1`. */
  readonly lane: string;
  readonly kind: 'fault' | 'recovering' | 'live' | 'checkpoint' | 'notice' | 'warning' | 'print';
  readonly at: number;
  /** The end of one that lasts; `Infinity` while it does. */
  until?: number;
  readonly text: string;
  readonly fault?: FaultKind;
}

export class Evidence {
  readonly calls: Call[] = [];
  /** The workload's own calls. */
  readonly history: Call[] = [];
  readonly journals: ReadonlyMap<string, Journal>;
  sightings: Sighting[] = [];
  /** Each time that a member began the call at a position. `loads` counts how often it had been given a fresh state. */
  executions: (OfMember & { readonly during: number; readonly loads: number })[] = [];
  /** The groups whose members were last given a record that has not been synced. */
  readonly unsynced = new Set<string>();
  /** Reads that a member answered, at its position then. */
  readonly reads: (OfMember & { readonly method: string; readonly args: string; readonly reply: Reply })[] =
    [];
  /** Calls that a stateless member was given, as their group and identity; and those that a member outside the log made. */
  readonly unlogged = new Set<string>();
  readonly unloggedSends = new Set<string>();
  readonly attempts: Attempted[] = [];
  /** Attempts at calls that came to nothing, and that a client would make again. */
  readonly setbacks: {
    readonly call: Call;
    readonly sentAt: number;
    readonly at: number;
    readonly reply: Reply;
  }[] = [];
  /** All code that a log may name, by its id. */
  readonly programs: Map<string, Program>;
  readonly happenings: Happening[] = [];
  /** Those that were seen while it ran. The first ends it. */
  readonly violations: Violation[] = [];
  /** How often each fault struck, and each recovery path was taken. */
  readonly reached = new Map<string, number>();
  /** The indexes of the scripted faults that struck. */
  readonly scripted = new Set<number>();
  /** What each operation's `integer` and `pick` gave, by the index of its step. */
  readonly draws = new Map<number, number[]>();

  constructor(
    { programs, model }: Prepared,
    readonly now: () => number,
    /** If so, its times give the true order of what it holds, and nothing from outside the run ever comes. */
    readonly isVirtual = false,
  ) {
    this.programs = new Map([...programs.values()].map((program) => [program.bundle.id, program]));
    this.journals = new Map(
      [...programs].map(([name, program]) => [
        name,
        new Journal(program, this.programs, model === undefined),
      ]),
    );
  }

  journalOf(group: string): Journal {
    const journal = this.journals.get(group);
    if (journal === undefined) throw new Error(`${group} is no group of this run.`);
    return journal;
  }

  reach(path: string): void {
    this.reached.set(path, (this.reached.get(path) ?? 0) + 1);
  }

  note(lane: string, kind: Happening['kind'], text: string, until?: number): Happening {
    const happening = { lane, kind, at: this.now(), until, text };
    this.happenings.push(happening);
    return happening;
  }

  /** A fault has struck. `detail` says what it hit. */
  struck(
    { fault, when, byMs, script }: FaultStep,
    detail: string | undefined,
    until: number | undefined,
  ): Happening {
    const text = describeFault({ fault, when, byMs });
    const happening = Object.assign(
      this.note('faults', 'fault', detail === undefined ? text : `${text}: ${detail}`, until),
      { fault },
    );
    this.reach(`fault ${fault}`);
    if (when !== undefined && CRASHES.includes(fault)) this.reach(`${fault} at ${when}`);
    if (script !== undefined) this.scripted.add(script);
    return happening;
  }

  violate(check: Check, message: string, more: Partial<Violation> = {}): void {
    this.violations.push({ check, at: this.now(), message, ...more });
  }

  /** A rejection that nothing handled, and that is no service's. */
  strayRejection(cause: unknown): void {
    const message = `A promise outside the services was rejected, and nothing handled it: ${messageOf(cause)}`;
    this.violate('progress', message, { cause });
  }

  /** Whether any fault struck or lasted between these times. */
  hasFaultIn(from: number, to: number, counts: (kind: FaultKind) => boolean = () => true): boolean {
    return this.happenings.some(
      ({ fault, at, until = at }) => fault !== undefined && counts(fault) && at <= to && until >= from,
    );
  }

  /** A skip has the group compute its log afresh from this position. */
  forgetFrom(group: string, position: number): void {
    this.sightings = this.sightings.filter((seen) => seen.group !== group || seen.position < position);
    this.executions = this.executions.filter((seen) => seen.group !== group || seen.during < position);
  }

  /** Whether a member outside the log was given the call, in which case it may have run any number of times. */
  isUnlogged({ group, identities }: Call): boolean {
    return (
      this.unlogged.size > 0 && [...identities].some((identity) => this.unlogged.has(`${group} ${identity}`))
    );
  }

  /** Whether the call's reply may be a reader's. A real node doesn't tell which of its reads that is so for. */
  isRead(call: Call): boolean {
    if (this.isVirtual) return this.readAt(call) !== undefined;
    return this.journalOf(call.group).reference.reads.includes(call.method);
  }

  /** The position at which a member answered the call as a read, if one did. */
  readAt({ group, method, encodedArgs, call, return: end, reply }: Call): number | undefined {
    return this.reads.findLast(
      (read) =>
        read.at >= call &&
        read.at <= end &&
        read.group === group &&
        read.method === method &&
        read.args === encodedArgs &&
        read.reply === reply,
    )?.position;
  }

  /** The group's log now ends at `last`, so later positions will mean something else. */
  forgetAfter(group: string, last: number): void {
    const stands = (seen: OfMember): boolean => seen.group !== group || seen.position <= last;
    this.sightings = this.sightings.filter(stands);
    this.executions = this.executions.filter(stands);
    this.journalOf(group).truncate(last);
  }
}
