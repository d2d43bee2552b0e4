import { join } from 'node:path';
import { afterAll } from 'vitest';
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
  /** The report's fields, beside the exit code. */
  const json = async (...args: string[]) => {
    const { code, output } = await replay('--json', ...args);
    const line = output.split('\n').find((each) => each.startsWith('{'));
    if (line === undefined) throw new Error(`exited with ${code}:\n${output}`);
    return { ...JSON.parse(line), exit: code };
  };
  return { cwd, start, replay, json };
}

export const positionOf = (node: LockstepNode, group: string) => node.status().groups[group].position;
export const big = (value: number) => ({ $: 'bigint', v: String(value) });
