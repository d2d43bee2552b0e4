/** Turns a run that failed into an error for people, and files to look at. */
import { hash } from 'node:crypto';
import { mkdir, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { assert } from '../base/assert.js';
import { messageOf } from '../base/errors.js';
import { counted } from '../base/text.js';
import { printable } from '../node/print.js';
import { NEVER, type Plan } from './plan.js';
import type { Check } from './scenario.js';
import { timelineOf } from './timeline/page.js';
import type { Run } from './verdict.js';
import { describeCall, describeOutcome } from './words.js';

const MAX_STORY_LINES = 30;
/** Ends a sentence on a seed that does not repeat itself. @internal */
export const DEPENDS_ON_MORE =
  'so it depends on something else, such as the real clock, Math.random(), or a variable that lasts from one run to the next.';

export interface FailureDetails {
  readonly seed: number;
  /** The check that failed first. */
  readonly check: Check;
  /** The smallest run found that fails it. Pass it as `plan` to keep it as a test. */
  readonly plan: Plan;
  /** A shell command that makes it fail again. */
  readonly command: string;
  /** The path of the HTML page, if one was written. */
  readonly timeline: string | undefined;
}

/** A check failed. If it was the user's code that threw, that is the `cause`. */
export class SimulationFailure extends Error implements FailureDetails {
  declare readonly seed: number;
  declare readonly check: Check;
  declare readonly plan: Plan;
  declare readonly command: string;
  declare readonly timeline: string | undefined;

  constructor(message: string, details: FailureDetails, cause?: unknown) {
    super(message, cause === undefined ? {} : { cause });
    // Not enumerable, or a test runner would print the whole plan under the message.
    for (const [name, value] of Object.entries(details)) Object.defineProperty(this, name, { value });
  }

  override get name(): string {
    return 'SimulationFailure';
  }
}

/** @internal */
export interface FailureContext {
  readonly command: string;
  /** The folder for the timeline and the plan. */
  readonly output: string | false;
  /** The run as it first failed, if `run` was shrunk from it. */
  readonly original?: Run;
  readonly remarks?: readonly string[];
}

/** The calls and faults up to the first wrong step. */
function storyOf({ evidence, violations: [first] }: Run): string[] {
  const calls = evidence.history.map((call) => ({
    at: call.call,
    text: `client ${call.client}  ${describeCall(call)} → ${describeOutcome(call)}${call === first?.call && first.check !== 'invariants' ? '   ◀' : ''}`,
  }));
  const others = evidence.happenings
    .filter(({ kind }) => kind === 'fault' || kind === 'checkpoint')
    .map(({ at, kind, lane, text }) => ({
      at,
      text: `${(kind === 'fault' ? 'fault' : lane).padEnd(8)}  ${text}`,
    }));
  const events = [...calls, ...others]
    .filter(({ at }) => at <= (first?.at ?? Infinity))
    .sort((a, b) => a.at - b.at);
  const lines = events
    .slice(-MAX_STORY_LINES)
    .map(({ at, text }) => `${at.toFixed(1).padStart(9)} ms  ${text}`);
  return events.length > lines.length
    ? [`  (${events.length - lines.length} earlier ones are left out)`, ...lines]
    : lines;
}

function settingsOf({ nodes, replicas, clients, checkpointEvery, properties }: Plan): string {
  const checkpoints = checkpointEvery < NEVER ? `, a checkpoint every ${checkpointEvery} entries` : '';
  return `${counted(replicas, properties?.style ? `${properties.style} replica` : 'replica')}${nodes ? ` on ${counted(nodes, 'node')}` : ''}, ${counted(clients.length, 'client')}${checkpoints}`;
}

async function writeFiles(run: Run, folder: string, title: string, command: string): Promise<string> {
  const plan = `${JSON.stringify(run.plan, undefined, 1).replace(/\n {3,}|\n {2}(?=\})/g, ' ')}\n`;
  const [group = ''] = run.evidence.journals.keys();
  const stem = join(folder, `${group}-${run.plan.seed}-${hash('sha256', title + plan, 'hex').slice(0, 6)}`);
  await mkdir(folder, { recursive: true });
  await writeFile(`${stem}.json`, plan);
  await writeFile(`${stem}.html`, timelineOf(run, { title, command }));
  return `${stem}.html`;
}

/** @internal */
export async function failureOf(
  run: Run,
  { command, output, original, remarks = [] }: FailureContext,
): Promise<SimulationFailure> {
  const { plan, violations } = run;
  const [first, ...others] = violations;
  assert(first, 'the run has failed');
  const title = `Seed ${plan.seed} fails the check of ${first.check}`;
  const steps = counted(plan.steps.length, 'step');
  const size =
    original && original.plan.steps.length > plan.steps.length
      ? `Shrunk from ${original.plan.steps.length} to ${steps}`
      : `The run has ${steps}`;
  const lines = [
    `${title}. ${first.message}`,
    ...others.map(({ check, message }) => `Also ${check}: ${message}`),
    ...remarks,
    ...['', `${size}, with ${settingsOf(plan)}:`, ...storyOf(run), '', `Replay:   ${command}`],
  ];
  let timeline: string | undefined;
  try {
    timeline = output === false ? undefined : await writeFiles(run, output, title, command);
    if (timeline) lines.push(`Timeline: ${timeline}`, `Plan:     ${timeline.replace(/html$/, 'json')}`);
  } catch (error) {
    lines.push(`The timeline could not be written: ${messageOf(error)}`);
  }
  const details = { seed: plan.seed, check: first.check, plan, command, timeline };
  return new SimulationFailure(printable(lines.join('\n')), details, first.cause);
}
