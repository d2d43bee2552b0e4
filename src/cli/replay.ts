import inspector from 'node:inspector';
import { Worker } from 'node:worker_threads';
import { hasCode } from '../base/disk.js';
import type { Reporter } from '../base/environment.js';
import { LockstepError } from '../base/errors.js';
import { printable, printReport } from '../node/print.js';
import { openGroups, replayFolder } from '../node/replay.js';
import type { Command } from './command.js';
import { Progress } from './progress.js';
import { type ReplayFlags, replayFlags } from './replay-flags.js';
import type { Finding, Listener } from './replay-tasks.js';
import { replayedText } from './replay-text.js';
import type { FromThread } from './replay-thread.js';

const help = `lockstep replay DIR [--group NAME] [--json] [options]

Runs the logs in a data folder again, under the code stored with them. It changes nothing, and repeats no effect.
With none of the options below, it exits with 0 only if the data is whole and reproduces its recorded digests.

  --at POSITION        print the state after this entry; \`end\` is the last
  --until CONDITION    print it at the first position where this JavaScript expression holds. Exits with 1 if
                       there is none. It sees this, #private fields, module variables, entry, reply and position
  --break-at POSITION  wait there for a debugger, and pause in the code that the entry runs
  --compare            find the first position where two replicas differ. Exits with 1 if there is one
  --try FILE           run this code on the log, and list the replies that would change. Exits with 1 if any
                       would, and with 3 if the log can't tell

  --from, --to POSITION  only this stretch, for --until, --compare and --try
  --bisect               test few positions: only for a condition that stays true once it is
  --print EXPRESSION     print this in place of the whole state
  --depth LEVELS         how deep to print (default 8)
  --all                  leave nothing out, however long the output gets
  --unskip               run what the log leaves out as poison: at that position, or in the new code
  --timeout SECONDS      give up on an entry that takes longer (default 60; none under a debugger)
  --source DIR           where a debugger finds the service's files (default: below this folder)

Examples:
  lockstep replay .lockstep
  lockstep replay .lockstep --at 1200
  lockstep replay .lockstep --until 'this.#balances.get("ann") < 0'
  lockstep replay .lockstep --try bank.ts
  node --inspect-brk node_modules/lockstep/dist/cli/main.js replay .lockstep`;

/** Members run on worker threads, whose stack is four times the main one's. A deep recursion needs the same here. */
async function performOnThread(flags: ReplayFlags, { report, progress }: Listener): Promise<Finding> {
  const thread = new Worker(new URL('./replay-thread.js', import.meta.url), {
    execArgv: [],
    workerData: flags,
  });
  try {
    return await new Promise((resolve, reject) => {
      thread.on('error', (error) => {
        const text =
          'The replay ran out of memory. Give it more with NODE_OPTIONS=--max-old-space-size=MEGABYTES.';
        reject(hasCode(error, 'ERR_WORKER_OUT_OF_MEMORY') ? new LockstepError('bad-service', text) : error);
      });
      thread.on('message', (message: FromThread) => {
        if (message.kind === 'progress') progress(message.text);
        else if (message.kind === 'report') report(message.report);
        else if (message.kind === 'found') resolve(message.finding);
        else reject(new LockstepError(message.code, message.message));
      });
    });
  } finally {
    await thread.terminate();
  }
}

class Replay {
  readonly #progress = new Progress();
  readonly #isInspected = inspector.url() !== undefined;

  constructor(private readonly flags: ReplayFlags) {}

  async run(): Promise<number> {
    try {
      if (this.flags.task.kind === 'check') return await this.#check();
      const { output, warning, code } = await this.#perform(this.flags);
      this.#print(output);
      if (warning) this.#report(warning);
      return code;
    } finally {
      this.#progress.end();
    }
  }

  readonly #report: Reporter = (report) => {
    this.#progress.clear();
    printReport(this.flags.json ? { ...report, level: 'warn' } : report);
  };

  #print(text: string, to: 'log' | 'error' = 'log'): void {
    this.#progress.clear();
    console[to]('%s', printable(text));
  }

  async #perform(flags: ReplayFlags, isInspected = this.#isInspected): Promise<Finding> {
    const listener = { report: this.#report, progress: this.#progress.show };
    const isDebugged = isInspected || (flags.task.kind === 'at' && flags.task.breaks);
    if (!isDebugged) return performOnThread(flags, listener);
    return (await import('./replay-tasks.js')).perform(flags, listener, true);
  }

  /** For work beside a check, whose verdict stands whatever comes of this. */
  async #attempt(
    group: string,
    kind: 'check' | 'compare',
    isInspected: boolean,
  ): Promise<Finding | undefined> {
    try {
      return await this.#perform({ ...this.flags, group, task: { kind } }, isInspected);
    } catch (error) {
      if (!(error instanceof LockstepError)) throw error;
      this.#report({ source: 'lockstep', group, level: 'warn', text: error.message });
      return undefined;
    }
  }

  async #check(): Promise<number> {
    const { folder, group: only, json } = this.flags;
    // The check runs on a member's thread, so a debugger is given a run of its own first.
    if (this.#isInspected) {
      const { groups, close } = await openGroups(folder, only, this.#report);
      await close();
      for (const group of groups) await this.#attempt(group, 'check', true);
    }
    let code = 0;
    const timeoutMs = this.#isInspected ? undefined : this.flags.timeoutMs;
    const results = replayFolder(folder, only, this.#report, this.#progress.show, timeoutMs);
    for await (const { group, outcome } of results) {
      if (outcome instanceof LockstepError) {
        await this.#fail(group, outcome);
        code = 1;
      } else
        this.#print(json ? JSON.stringify({ group, ok: true, ...outcome }) : replayedText(group, outcome));
    }
    return code;
  }

  async #fail(group: string, { code, message }: LockstepError): Promise<void> {
    const { json } = this.flags;
    if (!json) this.#print(`${group}: FAILED. ${message}`, 'error');
    const finding = code === 'diverged' ? await this.#attempt(group, 'compare', false) : undefined;
    const cause = finding?.code === 1 ? finding.output : undefined;
    if (json) {
      const comparison: unknown = cause && JSON.parse(cause);
      this.#print(JSON.stringify({ group, ok: false, error: { code, message }, comparison }));
    } else if (cause !== undefined) this.#print(cause, 'error');
  }
}

export const replayCommand: Command = { help, run: (args) => new Replay(replayFlags(args)).run() };
