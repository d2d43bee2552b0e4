/** Functions that stand for effects. They are made here, in the bundle, so that a checkpoint can hold them. */
import type { Policy } from '../../base/effects.js';
import { type Signal, WITH_OPTIONS, type WithOptions } from './contract.js';
import { startEffect } from './system.js';

type Start = (args: unknown[], policy: Policy, signals: readonly Signal[]) => Promise<unknown>;
type Stub = ((...args: unknown[]) => Promise<unknown>) & WithOptions;

export function stubOf(name: string, start: Start, policy: Policy = {}, signals: Signal[] = []): Stub {
  const stub = (...args: unknown[]): Promise<unknown> => start(args, policy, signals);
  const withOptions: WithOptions[typeof WITH_OPTIONS] = (more, others) =>
    stubOf(name, start, { ...policy, ...more }, [...signals, ...others]);
  return Object.defineProperties(stub, {
    name: { value: name },
    [WITH_OPTIONS]: { value: withOptions },
  }) as Stub;
}

/** What the bundler puts in the place of a function that a `'use effects'` module exports. */
export function declared(module: string, name: string): Stub {
  return stubOf(name, (args, policy, signals) =>
    startEffect({ kind: 'function', module, name }, policy, args, signals),
  );
}
