import { readFileSync } from 'node:fs';
import { LockstepError } from '../base/errors.js';
import { listOf, quote } from '../base/text.js';
import { printable } from '../node/print.js';
import type { Command } from './command.js';

/** Each is loaded when it is wanted, since most need far less than a whole node. */
const COMMANDS = new Map<string, () => Promise<Command>>([
  ['run', async () => (await import('./run.js')).runCommand],
  ['replay', async () => (await import('./replay.js')).replayCommand],
  ['test', async () => (await import('./test.js')).testCommand],
  ['chaos', async () => (await import('./chaos.js')).chaosCommand],
  ['upgrade', async () => (await import('./upgrade.js')).upgradeCommand],
  ['group', async () => (await import('./group.js')).groupCommand],
  ['member', async () => (await import('./member.js')).memberCommand],
  ['cluster', async () => (await import('./cluster.js')).clusterCommand],
  ['events', async () => (await import('./events.js')).eventsCommand],
]);

const HELP = `Lockstep runs an ordinary async class as durable replicas.

  lockstep run FILE...   serve each file's default export
  lockstep replay DIR    check a data folder by running its logs again
  lockstep test FILE     run a scenario's seeds on a simulated host, under faults
  lockstep chaos FILE    run a scenario against a real node, under load and real faults

On a node that is running:

  lockstep upgrade FILE  switch a group to new code, and keep its state
  lockstep group ...     create, delete or show a group, or set its properties
  lockstep member ...    add, remove or migrate a member, or make it the primary
  lockstep cluster ...   show a cluster's nodes, back it up, or move a data folder into it
  lockstep events        print faults, changes of view and upgrades

Add --help to a command for its options.`;

function version(): string {
  return (
    JSON.parse(readFileSync(new URL('../../package.json', import.meta.url), 'utf8')) as { version: string }
  ).version;
}

async function dispatch([name, ...args]: string[], onServing: (url: string) => void): Promise<number> {
  const asksForHelp = (arg: string): boolean => arg === '--help' || arg === '-h';
  if (name === undefined) {
    console.error(HELP);
    return 2;
  }
  const command = await COMMANDS.get(name)?.();
  if (name === '--version') console.log(version());
  else if (name === 'help' || asksForHelp(name))
    console.log((await COMMANDS.get(args[0] ?? '')?.())?.help ?? HELP);
  else if (command === undefined) {
    throw new LockstepError(
      'bad-option',
      `${quote(name)} is not a command. There are: ${listOf([...COMMANDS.keys()])}.`,
    );
  } else if (args.some(asksForHelp)) console.log(command.help);
  else return command.run(args, onServing);
  return 0;
}

/** Resolves to the exit code. `onServing` hears the address of a node that has started. */
export async function runCli(
  args: string[],
  onServing: (url: string) => void = () => undefined,
): Promise<number> {
  // A reader that goes away, as `head` does, must not take the node with it.
  for (const stream of [process.stdout, process.stderr]) stream.on('error', () => undefined);
  try {
    return await dispatch(args, onServing);
  } catch (error) {
    if (!(error instanceof LockstepError)) throw error;
    console.error('%s', printable(`lockstep: ${error.message}`));
    return error.code === 'bad-option' ? 2 : 1;
  }
}
