import { EventEmitter, once } from 'node:events';
import { join } from 'node:path';
import { onTestFinished } from 'vitest';
import { type NodeOptions, startNode } from '../../dist/index.js';
import { folder } from '../support/files.js';

export const STYLES = ['active', 'voting', 'semi-active', 'warm-passive', 'cold-passive'] as const;

/**
 * A node on real threads, with a service for each source. `again` starts another on the same folder.
 * A concurrent test gives its own `onTestFinished` as `later`.
 */
export async function realNode(
  sources: Record<string, string>,
  options: Partial<NodeOptions> = {},
  later = onTestFinished,
) {
  const cwd = folder(
    Object.fromEntries(Object.entries(sources).map(([name, source]) => [`${name}.ts`, source])),
    later,
  );
  const texts: string[] = [];
  const again = async (more: Partial<NodeOptions> = {}) => {
    const services = Object.keys(sources).map((name) => join(cwd, `${name}.ts`));
    const node = await startNode({
      services,
      data: join(cwd, 'data'),
      report: ({ text }) => texts.push(text),
      ...options,
      ...more,
    });
    later(() => node.close());
    return node;
  };
  return { node: await again(), again, cwd, texts };
}

/** Calls without a pause from several callers, until `stop`, which gives every result. */
export function load<Result>(call: (n: number) => Promise<Result>, callers = 8) {
  const results: Result[] = [];
  const answers = new EventEmitter();
  let [isOn, n] = [true, 0];
  const running = Promise.all(
    Array.from({ length: callers }, async () => {
      while (isOn) answers.emit('answer', results.push(await call(n++)));
    }),
  );
  return {
    results,
    /** Resolves once this many more calls have been answered. */
    more: async (count: number) => {
      for (const goal = results.length + count; results.length < goal;)
        await Promise.race([running, once(answers, 'answer')]);
    },
    stop: async () => {
      isOn = false;
      await running;
      return results;
    },
  };
}

export const upTo = (count: number) => Array.from({ length: count }, (_, index) => index + 1);
export const sorted = (numbers: unknown[]) => (numbers as number[]).toSorted((a, b) => a - b);
