import type { Worker, WorkerListener, Workers } from '../../replica/messages.js';
import type { Scope } from './loop.js';
import { Watch } from './watch.js';
import type { World } from './world.js';

export const ENGINE = 'simulated';

/** The members of one run of the node. */
export class SimulatedWorkers implements Workers {
  readonly engine = ENGINE;
  readonly running = new Set<Watch>();
  /** Until it is set, members start along with the node. */
  isServing = false;
  #trials = 0;

  constructor(
    private readonly world: World,
    private readonly scope: Scope,
    /** How many times the node has been started. */
    private readonly life: number,
    private readonly latency: () => number,
  ) {}

  spawn(listener: WorkerListener, { group, id }: { group: string; id: string }): Worker {
    const { scope, latency, life } = this;
    // Code of a node that has crashed may run on to the end of its step.
    if (!scope.isAlive) return { post: () => undefined, terminate: () => undefined };
    const name = `${group}/${id}${id === 'trial' ? ++this.#trials : ''}${life > 1 ? `#${life}` : ''}`;
    const cause =
      id === 'trial'
        ? undefined
        : this.isServing
          ? 'rebuilt'
          : life > 1
            ? 'recovered with its node'
            : undefined;
    const watch: Watch = new Watch(
      this.world,
      { group, id, name, cause, scope, latency, ended: () => this.running.delete(watch) },
      listener,
    );
    this.running.add(watch);
    return watch.member;
  }
}
