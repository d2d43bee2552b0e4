/** The thread that runs the workload and the checkers. Both run the user's code, which may never yield. */
import { parentPort, workerData } from 'node:worker_threads';
import { badOption } from '../../base/bad-option.js';
import type { StyleName } from '../../base/properties.js';
import { shellWord } from '../../base/text.js';
import { failureOf } from '../failure.js';
import { DEFAULT_OUTPUT } from '../run-options.js';
import { loadScenario, type ScenarioModule } from '../runner/load.js';
import { type Failed, failed, type Mistaken, mistaken, type Passed } from '../runner/result.js';
import { refuseIfVacuous, summarize } from '../summary.js';
import { runForReal } from './run.js';
import { withRealFaults } from './steps.js';

const DEFAULT_CLIENTS = 16;
const DEFAULT_REPLICAS = 3;
const PULSE_MS = 200;

export interface Flags {
  readonly seconds: number;
  readonly seed: number | undefined;
  readonly clients: number | undefined;
  readonly replicas: number | undefined;
  readonly style: StyleName | undefined;
  readonly output: string | undefined;
}

export interface Order {
  readonly module: ScenarioModule;
  readonly flags: Flags;
  readonly folder: string;
}

/** What a run is, once the flags and the scenario have both had their say. */
export interface Setup {
  readonly seed: number;
  readonly clients: number;
  readonly replicas: number;
  readonly style: StyleName;
  readonly command: string;
  /** The scenario's faults that can't be had for real. */
  readonly leftOut: readonly string[];
}

export type News =
  | { readonly kind: 'pulse' }
  | { readonly kind: 'setup'; readonly setup: Setup }
  | { readonly kind: 'progress'; readonly text: string }
  | { readonly kind: 'result'; readonly result: Passed | Failed | Mistaken };

const tell = (news: News): void => parentPort?.postMessage(news);

async function run({ module, flags, folder }: Order, signal: AbortSignal): Promise<Passed | Failed> {
  const loaded = await loadScenario(module);
  const { scenario, leftOut } = withRealFaults(loaded.scenario);
  const style = flags.style ?? scenario.styles.find((name) => name !== 'stateless');
  if (style === undefined)
    throw badOption(
      "The scenario's only style is stateless, which has no log to check. Name another with --style.",
    );
  const settings = {
    seconds: flags.seconds,
    seed: flags.seed ?? loaded.options.seed ?? 1,
    clients: flags.clients ?? scenario.clients ?? DEFAULT_CLIENTS,
    replicas: flags.replicas ?? scenario.replicas ?? DEFAULT_REPLICAS,
    style,
  };
  const words = Object.entries(settings).flatMap(([name, value]) => [`--${name}`, String(value)]);
  const command = ['npx', 'lockstep', 'chaos', module.file, ...words].map(shellWord).join(' ');
  tell({ kind: 'setup', setup: { ...settings, command, leftOut } });

  const onProgress = (text: string): void => tell({ kind: 'progress', text });
  const ran = await runForReal(scenario, { ...settings, folder, signal, onProgress });
  if (ran.violations.length === 0) {
    const summary = summarize(ran);
    refuseIfVacuous(summary, scenario, true);
    return { status: 'passed', summary };
  }
  const output = flags.output ?? loaded.options.output ?? DEFAULT_OUTPUT;
  const remarks = [
    'The seed repeats the workload and the faults, but not their timing, so a replay may pass.',
  ];
  return { ...failed(await failureOf(ran, { command, output, remarks })), plan: undefined };
}

const stop = new AbortController();
parentPort?.on('message', () => stop.abort());
setInterval(() => tell({ kind: 'pulse' }), PULSE_MS);
tell({ kind: 'result', result: await run(workerData as Order, stop.signal).catch(mistaken) });
