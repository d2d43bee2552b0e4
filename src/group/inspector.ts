/** Looks into a group for the dashboard and the metrics. It adds nothing to the log, and does nothing unless it is asked. */
import type { Durations } from '../base/durations.js';
import type { Clock } from '../base/environment.js';
import { deferred, within } from '../base/waiting.js';
import type { Inspection, Silence } from '../base/watching.js';
import { Phase } from '../replica/pulse.js';
import type { CheckpointFigures } from './checkpointer.js';
import type { Link } from './link.js';
import type { Replication } from './replication.js';

/** How long the member that is furthest ahead has to answer, and then all of them. */
const FIRST_TIMEOUT_MS = 250;
const OTHERS_TIMEOUT_MS = 500;

const DOINGS: Record<Phase, Silence['doing']> = {
  [Phase.Idle]: 'unknown',
  [Phase.Working]: 'unknown',
  [Phase.Step]: 'service-code',
  [Phase.Aside]: 'service-code',
  [Phase.Heavy]: 'state',
  [Phase.HeavyStep]: 'state',
  [Phase.Capture]: 'state',
};

/** Counted from when this node began to order the group's calls. */
export interface Vitals extends Pick<Inspection, 'backlog' | 'unanswered'> {
  readonly appends: Durations;
  readonly appendedBytes: number;
  readonly checkpoints: Readonly<CheckpointFigures>;
  readonly checkpointAgeMs: number;
}

type Answer = NonNullable<Inspection['scheduler']>;

function silenceOf({ id, pulse, isAhead }: Link): Silence {
  const doing = DOINGS[pulse.phase];
  return {
    member: id,
    // What it says of a record is held back until that is durable.
    doing: doing === 'unknown' && isAhead ? 'sync' : doing,
    position: pulse.place?.step.position ?? null,
  };
}

export class Inspector {
  /** A member has one question at most, so none pile up behind a step that hangs. */
  readonly #asking = new Map<
    Link,
    { readonly since: number; readonly answer: Promise<Answer | undefined> }
  >();

  constructor(
    private readonly core: Replication,
    private readonly clock: Clock,
  ) {}

  get vitals(): Vitals {
    const { backlog, gate, sequencer, checkpointer } = this.core;
    return {
      backlog,
      unanswered: gate.callers.size,
      appends: sequencer.appends,
      appendedBytes: sequencer.appendedBytes,
      checkpoints: checkpointer.figures,
      checkpointAgeMs: this.clock.elapsed() - checkpointer.figures.takenAt,
    };
  }

  async inspect(): Promise<Inspection> {
    const { members } = this.core;
    const able = members.links
      .filter((link) => link.executes || link.role === 'aside')
      .sort((a, b) => Number(this.#asking.has(a)) - Number(this.#asking.has(b)) || b.applied - a.applied);
    const scheduler =
      (await this.#firstAnswer(able.slice(0, 1), FIRST_TIMEOUT_MS)) ??
      (await this.#firstAnswer(able, OTHERS_TIMEOUT_MS));
    const lateSince = this.clock.elapsed() - FIRST_TIMEOUT_MS;
    const late = able.filter((link) => (this.#asking.get(link)?.since ?? Infinity) <= lateSince);
    const { backlog, unanswered, checkpoints, checkpointAgeMs: ageMs } = this.vitals;
    return {
      position: this.core.committed,
      members: members.everyLink.map((link) => ({
        ...members.statusOf(link, this.core.committed),
        node: link.node ?? null,
      })),
      backlog,
      unanswered,
      lastCheckpoint: checkpoints.last ? { ageMs, ...checkpoints.last } : null,
      scheduler: scheduler ?? null,
      silent: late.map(silenceOf),
    };
  }

  #firstAnswer(links: readonly Link[], timeoutMs: number): Promise<Answer | undefined> {
    const first = deferred<Answer | undefined>();
    const answers = links.map((link) => this.#ask(link).then((answer) => answer && first.resolve(answer)));
    void Promise.all(answers).then(() => first.resolve(undefined));
    return within(this.clock, timeoutMs, first.promise);
  }

  #ask(link: Link): Promise<Answer | undefined> {
    const asking = this.#asking.get(link);
    if (asking) return asking.answer;
    // One that replays is in the past.
    const answer = link
      .ask('waits', { time: link.isLive ? Math.floor(this.clock.now()) : 0 })
      .then((asked) => {
        this.#asking.delete(link);
        return asked?.answer && { member: link.id, ...asked.answer };
      });
    this.#asking.set(link, { since: this.clock.elapsed(), answer });
    return answer;
  }
}
