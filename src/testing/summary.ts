import { hash } from 'node:crypto';
import { badOption } from '../base/bad-option.js';
import type { Outcome } from '../base/errors.js';
import { describeFault } from './faults.js';
import type { Prepared } from './scenario.js';
import type { Run } from './verdict.js';

/** What some runs did, all of which passed. */
export interface Summary {
  readonly seeds: number;
  /** The workload's calls, by outcome. */
  readonly calls: Readonly<Record<Outcome | 'ok', number>>;
  /** How often each fault struck and each recovery path was taken, by a name that is meant for people. */
  readonly reached: Readonly<Record<string, number>>;
  /** The time that passed in them. */
  readonly elapsedMs: number;
  /** Equal if the runs went exactly alike, in whatever order they were made. */
  readonly fingerprint: string;
}

export const NO_RUNS: Summary = {
  seeds: 0,
  calls: { ok: 0, failed: 0, 'not-executed': 0, unknown: 0 },
  reached: {},
  elapsedMs: 0,
  fingerprint: '0',
};

const scripted = (index: number): string => `scripted fault ${index + 1}`;

/** @internal */
export function summarize({ evidence }: Run): Summary {
  const calls = { ...NO_RUNS.calls };
  for (const { outcome } of evidence.history) calls[outcome]++;
  const trace = JSON.stringify([
    evidence.calls.map(({ client, method, attempts, return: end, reply }) => [
      client,
      method,
      attempts,
      end,
      reply,
    ]),
    evidence.sightings.map(({ at, digest }) => [at, digest]),
    evidence.happenings.map(({ at, lane, kind }) => [at, lane, kind]),
  ]);
  const reached = Object.fromEntries([
    ...evidence.reached,
    ...[...evidence.scripted].map((index) => [scripted(index), 1] as const),
  ]);
  return {
    seeds: 1,
    calls,
    reached,
    elapsedMs: Math.round(evidence.now()),
    fingerprint: hash('sha256', trace, 'hex').slice(0, 16),
  };
}

function sums<Name extends string>(
  a: Readonly<Record<Name, number>>,
  b: Readonly<Record<Name, number>>,
): Record<Name, number> {
  const counts = new Map(Object.entries<number>(a));
  for (const [name, count] of Object.entries<number>(b)) counts.set(name, (counts.get(name) ?? 0) + count);
  return Object.fromEntries([...counts].sort(([x], [y]) => (x < y ? -1 : 1))) as Record<Name, number>;
}

export function combine(a: Summary, b: Summary): Summary {
  const fingerprint = BigInt.asUintN(64, BigInt(`0x${a.fingerprint}`) + BigInt(`0x${b.fingerprint}`));
  return {
    seeds: a.seeds + b.seeds,
    calls: sums(a.calls, b.calls),
    reached: sums(a.reached, b.reached),
    elapsedMs: a.elapsedMs + b.elapsedMs,
    fingerprint: fingerprint.toString(16).padStart(16, '0'),
  };
}

/**
 * Runs that tested nothing, or not what was asked for, must not count as passed. Unless they made many calls, as a
 * lone seed need not, it may be chance that none succeeded.
 */
export function refuseIfVacuous(
  { calls, reached, seeds }: Summary,
  { script }: Pick<Prepared, 'script'>,
  hasManyCalls = seeds > 1,
): void {
  if (Object.values(calls).every((count) => count === 0))
    throw badOption(
      "The workload made no call. Each of its functions should call a group, as in ({ bank }) => bank.balance('ann').",
    );
  if (calls.ok === 0 && hasManyCalls)
    throw badOption(
      calls.failed > 0
        ? `None of the workload's calls succeeded: ${calls.failed} failed in the service. Look at its arguments.`
        : `None of the workload's calls was answered. If they are meant to wait long, as parked calls may, raise timeoutMs.`,
    );
  script.forEach((fault, index) => {
    if (scripted(index) in reached) return;
    throw badOption(
      `The scripted fault "${describeFault(fault)}" never struck. Check its names, and that the workload gets there.`,
    );
  });
}

/** What runs that passed have left untested. */
export function warningsOf({ seeds, reached }: Summary): string[] {
  const [undecided = 0, givenUp = 0] = [
    reached['linearizability left undecided'],
    reached['checkpoint given up for a long operation'],
  ];
  return [
    4 * undecided > seeds &&
      `Linearizability was left undecided in ${undecided} of ${seeds} runs. A model or an invariant would say more.`,
    givenUp > 0 &&
      !('checkpoint stored' in reached) &&
      'Every checkpoint was held up by a long wait, so no restore was tested. Use schedule() or park() for such waits.',
  ].filter((warning) => typeof warning === 'string');
}
