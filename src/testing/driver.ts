/** Carries out a plan's steps against a target. */
import { badOption, isList } from '../base/bad-option.js';
import { CallError, LockstepError, messageOf } from '../base/errors.js';
import { withSuggestion } from '../base/suggest.js';
import { quote } from '../base/text.js';
import { Changes, sleep } from '../base/waiting.js';
import type { SessionSource } from '../protocol/client/session.js';
import type { StreamEvent } from '../protocol/client/stream.js';
import { checkInvariants } from './checkers/invariants.js';
import { awaitProgress, settle } from './checkers/progress.js';
import { Client } from './clients.js';
import type { Evidence } from './evidence.js';
import type { ClientPlan, OperationStep, Plan, Step } from './plan.js';
import { Random } from './random.js';
import type { Prepared, Tools } from './scenario.js';
import { Followers } from './streams.js';
import type { Target } from './target.js';
import { describeValue } from './words.js';

const WATCH_MS = 1000;
/** A test whose calls are refused for these reasons would pass without testing anything. */
const MISTAKES = ['unknown-group', 'unknown-method', 'bad-request'];

/** The user's code, while it runs. */
interface Task {
  readonly name: string;
  readonly client: Client;
  sleeps: number;
}

export class Driver {
  readonly #clients: Client[];
  readonly #checker: Client;
  readonly #followers: Followers;
  readonly #tasks = new Set<Task>();
  readonly #changes = new Changes();
  #mistake: Error | undefined;
  /** Since when the user's code has been seen to wait for nothing that the run knows of, and the calls made by then. */
  #lull: { readonly since: number; readonly calls: number } | undefined;

  constructor(
    private readonly scenario: Prepared,
    private readonly plan: Plan,
    private readonly target: Target,
    private readonly evidence: Evidence,
  ) {
    const shared = new Map<string, SessionSource>();
    const clientOf = (
      number: number,
      { identity, replies, timeoutMs = scenario.timeoutMs }: ClientPlan,
    ): Client =>
      new Client({
        ...{ number, timeoutMs, evidence, clock: target.clock, transport: target.transportFor(number) },
        usesKeys: identity === 'key',
        wishes: replies && { replies },
        sessions: identity === 'shared-session' ? shared : new Map<string, SessionSource>(),
        onFailure: ({ code, message }) => {
          if (!MISTAKES.includes(code)) return;
          this.#mistake ??= badOption(`A call was refused. ${withSuggestion(message)}`);
          this.#changes.notify();
        },
      });
    this.#followers = new Followers(target, evidence);
    this.#checker = clientOf(0, { identity: 'key' });
    this.#clients = plan.clients.map((client, index) => clientOf(index + 1, client));
  }

  /**
   * Resolves at the end, or soon after the first violation. Throws if the scenario itself is at fault. `steps` may
   * make the plan's steps one by one, as they are needed.
   */
  async run(steps: Iterable<[number, Step]> = this.plan.steps.entries()): Promise<void> {
    let cancel = (): void => undefined;
    const watch = (): void => {
      this.#watch();
      cancel = this.target.clock.after(WATCH_MS, watch);
    };
    watch();
    try {
      await Promise.race([this.#steps(steps), this.#changes.until(() => this.#isOver)]);
    } finally {
      cancel();
      this.#followers.close();
    }
    if (this.#mistake) throw this.#mistake;
  }

  get #isOver(): boolean {
    return this.#mistake !== undefined || this.evidence.violations.length > 0;
  }

  async #steps(steps: Iterable<[number, Step]>): Promise<void> {
    const { scenario, plan, target, evidence } = this;
    const idle = (): Promise<void> => this.#changes.until(() => this.#tasks.size === 0);
    const free = (): Client | undefined => {
      const busy = new Set([...this.#tasks].map(({ client }) => client));
      return this.#clients.find((client) => !busy.has(client));
    };
    if (!plan.isEager) await target.started();
    for (const [index, step] of steps) {
      if ('operation' in step) await this.#changes.until(() => this.#tasks.size < this.#clients.length);
      if (step.gapMs > 0) await sleep(target.clock, step.gapMs);
      if (this.#isOver) return;
      if ('fault' in step) target.inject(step);
      else if ('operation' in step) void this.#operate(index, step, free() as Client);
      else {
        await idle();
        if ((await settle(target, evidence, scenario.timeoutMs)).length === 0) await this.#check();
      }
    }
    await idle();
    await target.heal();
    await awaitProgress(target, evidence, scenario.timeoutMs, plan.replicas);
    if (!this.#isOver) await this.#followers.check(scenario.timeoutMs);
    if (!this.#isOver) await this.#check();
  }

  #check(): Promise<void> {
    const client = this.#checker;
    return this.#asTask({ name: 'An invariant', client, sleeps: 0 }, () =>
      checkInvariants(this.scenario.invariants, client.groups(undefined), this.evidence),
    );
  }

  #operate(index: number, step: OperationStep, client: Client): Promise<void> {
    const task = { name: `The workload's ${quote(step.operation)}`, client, sleeps: 0 };
    return this.#asTask(task, async () => {
      try {
        await this.scenario.actions.get(step.operation)?.(
          client.groups(index),
          this.#tools(index, step, task),
        );
      } catch (error) {
        if (error instanceof LockstepError) throw error;
        const call = this.evidence.history.findLast((each) => each.step === index);
        // Arguments that can't be sent are refused before there is a call to record.
        if (error instanceof CallError && error.code === 'bad-request') throw badOption(error.message);
        if (!(error instanceof CallError))
          this.evidence.violate('invariants', `${task.name} threw: ${messageOf(error)}`, {
            call,
            rule: task.name,
            cause: error,
          });
      }
    });
  }

  /** It never rejects. */
  async #asTask(task: Task, work: () => Promise<void>): Promise<void> {
    this.#tasks.add(task);
    try {
      await work();
    } catch (error) {
      this.#mistake ??= error as Error;
    }
    this.#lull = undefined;
    this.#tasks.delete(task);
    this.#changes.notify();
  }

  #tools(index: number, step: OperationStep, task: Task): Tools {
    const random = new Random(step.seed);
    const draws: number[] = [];
    this.evidence.draws.set(index, draws);
    const draw = (choices: number): number => {
      const drawn = random.below(choices);
      draws.push(Math.min(step.draws?.[draws.length] ?? drawn, choices - 1));
      return draws.at(-1) as number;
    };
    return {
      client: task.client.parts.number,
      history: this.evidence.history,
      integer(least, most) {
        if (Number.isSafeInteger(least) && Number.isSafeInteger(most) && least <= most)
          return least + draw(most - least + 1);
        throw badOption(
          `integer() takes two whole numbers, the least first, not ${describeValue([least, most])}.`,
        );
      },
      pick(items) {
        if (isList(items) && items.length > 0) return items[draw(items.length)] as (typeof items)[number];
        throw badOption(`pick() takes an array with at least one item, not ${describeValue(items)}.`);
      },
      follow: <Data>(group: string, topic: string) => {
        task.sleeps++;
        const events = this.#followers.follow(task.client, group, topic).finally(() => task.sleeps--);
        return events as Promise<readonly StreamEvent<Data>[]>;
      },
      sleep: async (delayMs) => {
        if (!(delayMs >= 0 && delayMs < Infinity))
          throw badOption(`sleep() takes milliseconds, not ${describeValue(delayMs)}.`);
        task.sleeps++;
        await sleep(this.target.clock, delayMs);
        task.sleeps--;
      },
    };
  }

  #watch(): void {
    const { evidence, scenario } = this;
    const isLost = ({ client, sleeps }: Task): boolean => client.pending + sleeps === 0;
    // One operation may wait for another.
    const [task] = this.#tasks;
    if (task === undefined || ![...this.#tasks].every(isLost)) this.#lull = undefined;
    else if (evidence.isVirtual) {
      const advice =
        'It may await only calls and the `sleep` that it is given: no real timer, file or import.';
      this.#mistake ??= badOption(`${task.name} waits for something outside the simulation. ${advice}`);
    } else if (this.#lull?.calls !== evidence.calls.length)
      this.#lull = { since: evidence.now(), calls: evidence.calls.length };
    else if (evidence.now() - this.#lull.since >= scenario.timeoutMs) {
      const wait = `has waited ${scenario.timeoutMs} ms for something that is neither a call nor its \`sleep\``;
      this.#mistake ??= badOption(`${task.name} ${wait}. If it is meant to take that long, raise timeoutMs.`);
    }
    this.#changes.notify();
  }
}
