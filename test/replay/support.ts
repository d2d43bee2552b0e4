import { join } from 'node:path';
import { afterAll } from 'vitest';
import { replayFlags } from '../../src/cli/replay-flags.js';
import { perform } from '../../src/cli/replay-tasks.js';
import { type LockstepNode, type NodeOptions, startNode } from '../../src/index.js';
import { project } from '../support/files.js';
import { lockstep } from '../support/process.js';

/** A project that lasts for the test file. Its groups' data is in `data`. */
export function workshop(files: Record<string, string>) {
  const cwd = project(files, afterAll);
  const start = (names: string[], options: Partial<NodeOptions> = {}) =>
    startNode({
      ...{ services: names.map((name) => join(cwd, name)), data: join(cwd, 'data') },
      ...{ replicas: 1, report: () => undefined, ...options },
    });
  const replay = (...args: string[]) => lockstep(['replay', 'data', ...args], cwd);
  /** The report's fields, beside the exit code. It saves starting a process. */
  const json = async (...args: string[]) => {
    const { output, code } = await perform(
      replayFlags([
        join(cwd, 'data'),
        '--json',
        ...args.map((arg) => (arg.endsWith('.ts') ? join(cwd, arg) : arg)),
      ]),
      { report: () => undefined, progress: () => undefined },
      false,
    );
    return { ...JSON.parse(output), exit: code };
  };
  return { cwd, start, replay, json };
}

export const positionOf = (node: LockstepNode, group: string) => node.status().groups[group].position;
export const big = (value: number) => ({ $: 'bigint', v: String(value) });
