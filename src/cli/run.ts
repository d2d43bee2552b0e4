import { badOption } from '../base/bad-option.js';
import { LockstepError } from '../base/errors.js';
import { listOf } from '../base/text.js';
import { filesOf } from '../node/options.js';
import { printReport } from '../node/print.js';
import { type LockstepNode, startNode } from '../node/start.js';
import { upgradeOnSave } from '../node/watch.js';
import { type Command, say } from './command.js';
import { sourcesIn } from './config/choose.js';
import { type Config, loadConfig } from './config/load.js';
import { CONFIG_FILE } from './config/schema.js';
import { describe, helpFor } from './config/show.js';
import { type Log, openLog } from './logs/log.js';
import { farewell, followEvents, greeting } from './logs/news.js';
import { loadPlugins } from './plugins.js';

const SLOW_START_MS = 10_000;

const help = `lockstep run [FILE...] [options]

Serves each file's default export as a replicated group, named after the file.

${helpFor('node', 'command', 'access')}

Properties of each group:

${helpFor('properties')}
  --set NAME=VALUE            any of these by its name, such as retention.keepMs=3600000

For calls between domains:

${helpFor('domains')}

As one node of a cluster:

${helpFor('etcd', 'cluster')}

Each option is also a variable, as LOCKSTEP_LOG_LEVEL is for --log-level, and a key of the config
file. Flags beat variables, and those beat the file. --no-watch and its like turn a switch off.

  --config FILE               the config file (${CONFIG_FILE}, if it is there)
  --no-config                 look for no such file, and read no variables but the secrets
  --print-config              list each key with its value and its source, and exit
  --json                      print that list as JSON

Example:
  lockstep run bank.ts
  curl localhost:7400/call/bank/deposit --json '["ann", 500]'`;

/** Resolves to undefined if it is given up. */
async function start(
  config: Config,
  { write }: Log,
  stop: AbortController,
): Promise<LockstepNode | undefined> {
  const plugins = await loadPlugins(config.command.plugins ?? []);
  for (const signal of ['SIGTERM', 'SIGINT']) process.on(signal, () => stop.abort());
  const text = 'Still starting. Once its port is open, GET /admin/status shows how far.';
  const slow = setTimeout(() => write({ source: 'lockstep', level: 'warn', text }), SLOW_START_MS);
  try {
    return await startNode({ ...config.node, ...plugins, report: write, signal: stop.signal });
  } catch (error) {
    if (stop.signal.aborted) return undefined;
    throw error;
  } finally {
    clearTimeout(slow);
  }
}

async function serve(config: Config, log: Log, onServing: (url: string) => void): Promise<number> {
  const { write } = log;
  const news = { source: 'lockstep', level: 'info' } as const;
  for (const text of config.warnings) write({ ...news, level: 'warn', text });
  const { services } = config.node;
  if (services.length === 0)
    throw badOption(
      `Name at least one service file, such as bank.ts, or list them as "services" in ${config.file ?? CONFIG_FILE}.`,
    );
  const stop = new AbortController();
  const stopped = new Promise((resolve) => stop.signal.addEventListener('abort', resolve));
  const node = await start(config, log, stop);
  if (node === undefined) return 0;
  const catchUp = followEvents(node, write);
  const watched = config.command.watch ? [...filesOf(services)] : [];
  const watchers = await Promise.all(watched.map(([group, file]) => upgradeOnSave(node, group, file, write)));
  write(greeting(node, config));
  const watching = `Watching ${listOf(services)}, with local imports.`;
  if (config.command.watch) write({ ...news, text: watching, verbatim: watching });
  onServing(node.url ?? '');
  await stopped;
  write({ ...news, text: 'Stopping: finishing the calls under way.', fields: { event: 'stopping' } });
  await Promise.all([...watchers.map((stopWatching) => stopWatching()), node.close()]);
  catchUp();
  const exitCode = Object.values(node.status().groups).some(({ state }) => state === 'failed') ? 1 : 0;
  write(farewell(exitCode));
  return exitCode;
}

async function run(args: string[], onServing: (url: string) => void): Promise<number> {
  const config = loadConfig(args, process.env);
  if (config.print !== undefined) {
    for (const text of config.warnings) printReport({ source: 'lockstep', level: 'warn', text });
    say(describe(config));
    return 0;
  }
  const log = await openLog(config.command.logLevel, config.command.logFormat, config.node.cluster?.node);
  const exitCode = await serve(config, log, onServing).catch((error: unknown) => {
    if (!(error instanceof LockstepError)) throw error;
    const text = error.message + sourcesIn(error.message, config.chosen);
    const fields = { event: 'stop', exitCode: error.code === 'bad-option' ? 2 : 1, code: error.code };
    // It may quote a service, whose lines must not pass for others.
    const verbatim = `lockstep: ${text.replaceAll('\n', '\n  ')}`;
    log.write({ source: 'lockstep', level: 'error', text, fields, verbatim });
    return fields.exitCode;
  });
  if (!(await log.flush())) process.exit(exitCode);
  return exitCode;
}

export const runCommand: Command = { help, run };
