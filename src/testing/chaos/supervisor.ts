/** Keeps a child serving on the folder, as a supervisor would, and holds what it says and does against it. */
import { resolve } from 'node:path';
import type { Clock } from '../../base/environment.js';
import type { StyleName } from '../../base/properties.js';
import { Changes, sleep, within } from '../../base/waiting.js';
import { Turns } from '../../logging/turns.js';
import type { Evidence } from '../evidence.js';
import { NEVER } from '../plan.js';
import type { Check, Prepared } from '../scenario.js';
import { type Address, Child, Warden } from './child.js';
import type { Logs } from './logs.js';

const MAX_NOTES = 2000;
const DIFFERS = /differ|does not replay/;
const MEMBER_OUT = /^Member (\S+) is out(?: and will be rebuilt)?: (?!it was killed on request)/;

/** The node's own reports that show a recovery path. */
const PATHS: readonly (readonly [RegExp, string])[] = [
  [/^Cut a torn tail/, 'torn tail cut'],
  [/^Member \S+ is live/, 'member rebuilt'],
  [/^No checkpoint was taken.* held up by/, 'checkpoint given up for a long operation'],
];

/** What the parts of a run share. */
export interface Stage {
  readonly scenario: Prepared;
  readonly replicas: number;
  readonly style: StyleName;
  readonly folder: string;
  readonly evidence: Evidence;
  readonly logs: Logs;
  /** Its timers never fire once the run is over. */
  readonly clock: Pick<Clock, 'after'>;
}

export class Supervisor {
  child: Child | undefined;
  isPaused = false;
  #isOpen = false;
  #hasServed = false;
  #isClosed = false;
  #notes = 0;
  readonly #warden = new Warden();
  readonly #changes = new Changes();
  /** Starting, and reading the logs. */
  readonly #folderTurns = new Turns();

  /** `flags` are for Node itself. */
  constructor(
    private readonly stage: Stage,
    private readonly flags: readonly string[],
  ) {}

  /** Undefined while the node is down. */
  get address(): Address | undefined {
    return this.#isOpen ? this.child?.address : undefined;
  }

  serving(): Promise<void> {
    return this.#changes.until(() => this.address !== undefined);
  }

  refresh(): Promise<void> {
    return this.#folderTurns.take(() => this.stage.logs.read(false));
  }

  /** Whether the node's complaint of a difference is about a restored member. */
  checkFor(problem: string, group?: string): Check {
    const { logs, scenario } = this.stage;
    const groups = group === undefined ? [...scenario.files.keys()] : [group];
    if (!DIFFERS.test(problem)) return 'progress';
    return groups.some((each) => logs.hasRestored(each)) ? 'recovery' : 'agreement';
  }

  /** Resolves once it serves or has ended. With `killAfterMs`, it is killed then, unless it serves already. */
  start(killAfterMs?: number): Promise<void> {
    const { scenario, replicas, style, folder, evidence, logs, clock } = this.stage;
    const files = [...scenario.files.values()].map((file) => resolve(file));
    const args = ['--data', folder, '--replicas', String(replicas), '--checkpoint-every', String(NEVER)];
    return this.#folderTurns.take(async () => {
      if (this.#hasServed) await logs.read(true);
      if (this.#isClosed || evidence.violations.length > 0) return;
      this.#isOpen = false;
      const child = new Child(
        this.flags,
        [...args, '--style', style, ...files],
        this.#warden,
        (line, isError) => this.#hear(line, isError),
      );
      this.child = child;
      let span = evidence.note('node', 'recovering', 'Starting', Infinity);
      void child.ended.then((code) => {
        span.until = evidence.now();
        if (!child.isDoomed)
          this.#blame(
            child,
            `${span.kind === 'live' ? 'ended by itself' : "can't start"} (${statusOf(code)})`,
          );
      });
      const serves = await within(clock, killAfterMs ?? scenario.timeoutMs, child.serving);
      if (serves === undefined) {
        if (killAfterMs === undefined) this.#blame(child, `had not started after ${scenario.timeoutMs} ms`);
        else evidence.reach('crash-node at recovery');
        return this.kill();
      }
      if (!serves) return;
      span.until = evidence.now();
      span = evidence.note('node', 'live', 'Serving', Infinity);
      // Before any call, so that a loss is seen as one, and not by what follows from it.
      await logs.read(false);
      if (this.#hasServed) evidence.reach('node recovered');
      this.#hasServed = true;
      this.#isOpen = evidence.violations.length === 0;
      this.#changes.notify();
    });
  }

  async kill(): Promise<void> {
    this.child?.signal('SIGKILL');
    await this.child?.ended;
  }

  /** The node takes a checkpoint as it stops, so none may be under way, and the logs are read first. */
  async stop(): Promise<void> {
    const { child, stage } = this;
    if (child === undefined) return;
    await this.refresh();
    child.signal('SIGTERM');
    const code = await within(stage.clock, stage.scenario.timeoutMs, child.ended);
    if (code === undefined) this.#blame(child, `had not ended ${stage.scenario.timeoutMs} ms after SIGTERM`);
    else if (code !== 0) this.#blame(child, `did not stop cleanly on SIGTERM (${statusOf(code)})`);
    await this.kill();
  }

  async pause(forMs: number): Promise<void> {
    this.isPaused = true;
    this.child?.signal('SIGSTOP');
    await sleep(this.stage.clock, forMs);
    this.child?.signal('SIGCONT');
    this.isPaused = false;
  }

  /** Ends the child for good, and resolves once nothing reads the folder. */
  async close(): Promise<void> {
    this.#isClosed = true;
    await this.kill();
    await this.#folderTurns.finished();
    await this.#warden.close();
  }

  #blame(child: Child, what: string): void {
    if (this.#isClosed) return;
    const said = child.lastLines.join('\n');
    const message = `The node ${what}.${said === '' ? '' : ` It said last:\n${said}`}`;
    this.stage.evidence.violate(this.checkFor(child.lastLines.at(-1) ?? ''), message);
  }

  #hear(line: string, isError: boolean): void {
    const { evidence } = this.stage;
    const groups = [...evidence.journals.keys()];
    const printer = groups.find((name) => line.startsWith(`[${name}] `));
    const group = groups.find((name) => line.startsWith(`lockstep: ${name}: `));
    const lane = printer ?? group;
    if (lane === undefined) return;
    const text = line.slice(printer ? `[${lane}] `.length : `lockstep: ${lane}: `.length);
    if (this.#notes++ < MAX_NOTES)
      evidence.note(lane, isError ? 'warning' : printer ? 'print' : 'notice', text);
    if (printer) return;
    for (const [pattern, path] of PATHS) if (pattern.test(text)) evidence.reach(path);
    const id = MEMBER_OUT.exec(text)?.[1];
    if (id !== undefined)
      evidence.violate(this.checkFor(text, lane), `The node reports of ${lane}: ${text}`, {
        member: `${lane}/${id}`,
      });
  }
}

function statusOf(code: number | string): string {
  return typeof code === 'number' ? `exit code ${code}` : code;
}
