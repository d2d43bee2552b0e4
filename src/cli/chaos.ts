import { badOption } from '../base/bad-option.js';
import { MAX_REPLICAS, STYLE_NAMES, type StyleName } from '../base/properties.js';
import { didYouMean } from '../base/suggest.js';
import { counted, listOf, quote } from '../base/text.js';
import { check, duration, MAX_SEED, pathFlag, scenarioFile, summaryLines } from './checking.js';
import { type Command, parseFlags, rangeFlag } from './command.js';

/** The checkers read the log, which a stateless group skips. */
const STYLES = STYLE_NAMES.filter((name) => name !== 'stateless');

const help = `lockstep chaos FILE [options]

Runs the scenario that FILE exports against a real \`lockstep run\`, over HTTP, while members
and the process are killed and paused and messages are lost. Then it checks the history.
Exits with 0 if it passes, 1 if a check fails, and 2 if the command or the scenario is wrong.

  --seconds N        how long the load lasts (10)
  --seed N           picks the operations and the faults (1)
  --clients N        operations under way at once (16)
  --replicas N       members of each group (3)
  --style STYLE      ${STYLES.join(', ')} (active)
  --data DIR         where to make the run's data folder, which is kept only if a check
                     fails (the system's temporary folder)
  --output DIR       where a failure's timeline and plan go (lockstep-failures)
  --timeout SECONDS  how long the workload or the checkers may run without yielding (120)
  --json             print the result as one line of JSON

Example:
  lockstep chaos scenario.ts --seconds 60 --clients 32`;

const FLAGS = {
  seconds: { type: 'string' },
  seed: { type: 'string' },
  clients: { type: 'string' },
  replicas: { type: 'string' },
  style: { type: 'string' },
  data: { type: 'string' },
  output: { type: 'string' },
  timeout: { type: 'string' },
  json: { type: 'boolean' },
} as const;

function styleFlag(text: string | undefined): StyleName | undefined {
  const style = STYLES.find((name) => name === text);
  if (text === undefined || style !== undefined) return style;
  const why = text === 'stateless' ? ' A stateless group has no log to check.' : didYouMean(text, STYLES);
  throw badOption(`--style takes one of ${listOf(STYLES)}, not ${quote(text)}.${why}`);
}

function run(args: string[]): Promise<number> {
  const { values, positionals } = parseFlags(args, FLAGS);
  const options = {
    file: scenarioFile(positionals),
    seconds: rangeFlag('seconds', values.seconds, 1, 86_400) ?? 10,
    seed: rangeFlag('seed', values.seed, 0, MAX_SEED),
    clients: rangeFlag('clients', values.clients, 1, 1000),
    replicas: rangeFlag('replicas', values.replicas, 1, MAX_REPLICAS),
    style: styleFlag(values.style),
    data: pathFlag('data', values.data),
    output: pathFlag('output', values.output),
    timeoutMs: 1000 * (rangeFlag('timeout', values.timeout, 1, 86_400) ?? 120),
  };
  return check(
    values.json === true,
    async (oversight) => (await import('../testing/chaos/chaos.js')).runChaos({ ...options, ...oversight }),
    ({ summary, seed, clients, replicas, style, leftOut }, realMs) => [
      `Seed ${seed} passed in ${duration(realMs)}: ${counted(options.seconds, 'second')} of load from ${counted(clients, 'client')}, on ${counted(replicas, `${style} replica`)}.`,
      ...summaryLines(summary),
      ...(leftOut.length === 0
        ? []
        : [`Left out, as only \`lockstep test\` has them: ${leftOut.join(', ')}.`]),
    ],
  );
}

export const chaosCommand: Command = { help, run };
