import type { MemberName, Worker, WorkerListener, Workers } from '../../../replica/messages.js';
import type { Scope } from '../loop.js';
import { Watch } from '../watch.js';
import { ENGINE } from '../workers.js';
import type { World } from '../world.js';
import type { LogsWatch } from './logs.js';

/** A reader or a trial is no member of the view. */
const isMember = (id: string): boolean => /^r\d+$/.test(id);

/** The members on one host, through all runs of its node. */
export class HostedWorkers {
  readonly running = new Set<Watch>();
  /** When each group last had a member here that has ended. */
  readonly #leftAt = new Map<string, number>();
  #count = 0;

  constructor(
    private readonly world: World,
    private readonly node: string,
    private readonly logs: LogsWatch,
    private readonly latency: () => number,
  ) {}

  /** Whether the group has had a member here at any time from then on. */
  hasHosted(group: string, since = Infinity): boolean {
    const isHere = [...this.running].some((watch) => watch.group === group && isMember(watch.placing.id));
    return isHere || (this.#leftAt.get(group) ?? -1) >= since;
  }

  /** For one run of the node. */
  viewFrom(scope: Scope): Workers {
    return { engine: ENGINE, spawn: (listener, name) => this.#spawn(scope, listener, name) };
  }

  #spawn(scope: Scope, listener: WorkerListener, { group, id }: MemberName): Worker {
    const { world, node, logs, latency } = this;
    const { evidence } = world;
    // Code of a node that has crashed may run on to the end of its step.
    if (!scope.isAlive) return { post: () => undefined, terminate: () => undefined };
    if (isMember(id) && this.hasHosted(group))
      evidence.violate('cluster', `${node} was given a second member of ${group}.`);
    const name = `${group}/${id}@${node}#${++this.#count}`;
    const cause = id !== 'trial' && evidence.journalOf(group).last > 0 ? 'rebuilt' : undefined;
    const ended = (): void => {
      if (this.running.delete(watch) && isMember(id)) this.#leftAt.set(group, evidence.now());
    };
    const watch: Watch = new Watch(world, { group, id, name, node, cause, scope, latency, ended }, listener);
    this.running.add(watch);
    let reign = logs.reigns.get(group);
    return {
      terminate: () => watch.member.terminate(),
      post: (message) => {
        const now = logs.reigns.get(group);
        if (message.kind === 'load') reign = now;
        else if (now && now !== reign && message.kind === 'apply') {
          const isTakenOver = message.records.some(({ first }) => first > now.inherited);
          if (isTakenOver) evidence.reach('member taken over hot');
          if (isTakenOver) reign = now;
        }
        watch.member.post(message);
      },
    };
  }
}
