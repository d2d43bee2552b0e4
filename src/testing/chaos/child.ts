/** Runs `lockstep run` as a child process, and sees to it that none outlives this one. */
import { type ChildProcess, spawn } from 'node:child_process';
import { Agent } from 'node:http';
import { createInterface } from 'node:readline';
import { fileURLToPath } from 'node:url';
import { deferred } from '../../base/waiting.js';

const COMMAND = fileURLToPath(new URL('../../cli/main.js', import.meta.url));
const GREETING = /^Lockstep is serving on http:\/\/[^:]+:(\d+),/;
const MAX_LAST_LINES = 12;
/** Reads a process id, or nothing, from each line. When the pipe closes, it kills what the last line named. */
const WARDEN = 'while read -r line; do child=$line; done; [ -z "$child" ] || kill -KILL "$child"';

/** Kills the child even if this process is itself killed, and even if the child is stopped and can't notice. */
export class Warden {
  readonly #shell = spawn('/bin/sh', ['-c', WARDEN], { detached: true, stdio: ['pipe', 'ignore', 'ignore'] });
  readonly #ended = new Promise((resolve) => this.#shell.on('close', resolve));

  watch(pid: number | undefined): void {
    this.#shell.stdin.write(`${pid ?? ''}\n`);
  }

  async close(): Promise<void> {
    this.#shell.stdin.end();
    await this.#ended;
  }
}

export interface Address {
  readonly port: number;
  readonly agent: Agent;
}

export class Child {
  /** Only while the child is known to hold the port: once it lets go, any program may take it. */
  address: Address | undefined;
  /** Whether it has been sent a signal that ends it. */
  isDoomed = false;
  /** The last that it wrote to standard error, apart from the services' output. */
  readonly lastLines: string[] = [];
  /** Resolves to false if it ends first. */
  readonly serving: Promise<boolean>;
  /** Resolves to its exit code or signal, once all its output has been heard. */
  readonly ended: Promise<number | string>;
  readonly #process: ChildProcess;
  readonly #agent = new Agent({ keepAlive: true, maxFreeSockets: Infinity });

  /** `flags` are for Node itself. */
  constructor(
    flags: readonly string[],
    args: readonly string[],
    warden: Warden,
    onLine: (line: string, isError: boolean) => void,
  ) {
    // In a process group of its own, so that Ctrl-C is not taken for a crash.
    const child = spawn(process.execPath, [...flags, COMMAND, 'run', '--no-config', '--port', '0', ...args], {
      detached: true,
      stdio: ['ignore', 'pipe', 'pipe'],
      // The tokens of the user's real nodes would lock the driver out of this one.
      env: { ...process.env, LOCKSTEP_TOKEN: undefined, LOCKSTEP_ADMIN_TOKEN: undefined },
    });
    warden.watch(child.pid);
    this.#process = child;
    const serving = deferred<boolean>();
    this.serving = serving.promise;
    createInterface(child.stdout).on('line', (line) => {
      const port = GREETING.exec(line)?.[1];
      if (port === undefined) return onLine(line, false);
      if (this.isDoomed || child.exitCode !== null || child.signalCode !== null) return;
      this.address = { port: Number(port), agent: this.#agent };
      serving.resolve(true);
    });
    createInterface(child.stderr).on('line', (line) => {
      if (!line.startsWith('[') && this.lastLines.push(line) > MAX_LAST_LINES) this.lastLines.shift();
      onLine(line, true);
    });
    child.on('error', (error) => this.lastLines.push(error.message));
    child.on('exit', () => {
      this.address = undefined;
      warden.watch(undefined);
    });
    this.ended = new Promise((resolve) =>
      child.on('close', (code, signal) => {
        this.#agent.destroy();
        serving.resolve(false);
        resolve(code ?? String(signal));
      }),
    );
  }

  signal(name: 'SIGKILL' | 'SIGTERM' | 'SIGSTOP' | 'SIGCONT'): void {
    if (name === 'SIGKILL' || name === 'SIGTERM') [this.address, this.isDoomed] = [undefined, true];
    this.#process.kill(name);
  }
}
