import { badOption } from '../base/bad-option.js';
import { LockstepError } from '../base/errors.js';
import { choices } from '../base/suggest.js';
import { quote } from '../base/text.js';
import { type Command, type Listing, note } from './command.js';
import { ownManifest } from './own-package.js';

const SECTIONS: Readonly<Record<string, readonly Listing[]>> = {
  'Lockstep runs an ordinary async class as durable replicas.': [
    {
      usage: 'init [DIR]',
      summary: 'start a project: a service, a fault test and scripts',
      load: async () => (await import('./init.js')).initCommand,
    },
    {
      usage: 'run FILE...',
      summary: "serve each file's default export",
      load: async () => (await import('./run.js')).runCommand,
    },
    {
      usage: 'test FILE',
      summary: "run a scenario's seeds on a simulated host, under faults",
      load: async () => (await import('./test.js')).testCommand,
    },
    {
      usage: 'chaos FILE',
      summary: 'run a scenario against a real node, under load and real faults',
      load: async () => (await import('./chaos.js')).chaosCommand,
    },
  ],
  'On a node that is running:': [
    {
      usage: 'status [GROUP...]',
      summary: 'show its groups and members, and whether they are well',
      load: async () => (await import('./status.js')).statusCommand,
    },
    {
      usage: 'call GROUP METHOD',
      summary: 'call a method, exactly once, and print its result',
      load: async () => (await import('./call.js')).callCommand,
    },
    {
      usage: 'upgrade FILE',
      summary: 'switch a group to new code, and keep its state',
      load: async () => (await import('./upgrade.js')).upgradeCommand,
    },
    {
      usage: 'group ...',
      summary: 'create, delete or show a group, or set its properties',
      load: async () => (await import('./group.js')).groupCommand,
    },
    {
      usage: 'member ...',
      summary: 'add, remove or migrate a member, or make it the primary',
      load: async () => (await import('./member.js')).memberCommand,
    },
    {
      usage: 'cluster ...',
      summary: "show a cluster's nodes, back it up, or move a data folder into it",
      load: async () => (await import('./cluster.js')).clusterCommand,
    },
    {
      usage: 'events',
      summary: 'print faults, changes of view and upgrades',
      load: async () => (await import('./events.js')).eventsCommand,
    },
  ],
  'On a data folder:': [
    {
      usage: 'log DIR',
      summary: "print its logs' entries, or follow them",
      load: async () => (await import('./log.js')).logCommand,
    },
    {
      usage: 'replay DIR',
      summary: 'run its logs again: check them, look at a past state, or try new code',
      load: async () => (await import('./replay.js')).replayCommand,
    },
    {
      usage: 'verify DIR',
      summary: 'check every file, and say what can be recovered',
      load: async () => (await import('./verify.js')).verifyCommand,
    },
    {
      usage: 'backup DIR TARGET',
      summary: 'copy it as it stands at one instant, even while a node serves',
      load: async () => (await import('./backup.js')).backupCommand,
    },
    {
      usage: 'restore BACKUP NEWDIR',
      summary: 'make a new data folder from a backup, or from its past',
      load: async () => (await import('./restore.js')).restoreCommand,
    },
  ],
};

const LISTINGS = Object.values(SECTIONS).flat();
const COMMANDS = new Map(LISTINGS.map(({ usage, load }) => [usage.replace(/ .*/, ''), load]));

const WIDTH = Math.max(...LISTINGS.map(({ usage }) => usage.length));
const HELP = [
  ...Object.entries(SECTIONS).flatMap(([title, listings]) => [
    title,
    listings.map(({ usage, summary }) => `  lockstep ${usage.padEnd(WIDTH)}  ${summary}`).join('\n'),
  ]),
  'Add --help to a command for its options.',
].join('\n\n');

function commandNamed(name: string): Promise<Command> {
  const load = COMMANDS.get(name);
  if (load) return load();
  throw badOption(`${quote(name)} is not a command. ${choices(name, [...COMMANDS.keys()])}`);
}

const ignore = (): void => undefined;
const asksForHelp = (arg: string): boolean => arg === '--help' || arg === '-h';

async function dispatch([name, ...args]: string[], onServing: (url: string) => void): Promise<number> {
  if (name === undefined) {
    console.error(HELP);
    return 2;
  }
  const flags = args.includes('--') ? args.slice(0, args.indexOf('--')) : args;
  if (name === '--version' || name === '-v') console.log(ownManifest().version);
  else if (name === 'help' || asksForHelp(name)) {
    const topic = args.find((arg) => !asksForHelp(arg));
    console.log(topic === undefined ? HELP : (await commandNamed(topic)).help);
  } else if (flags.some(asksForHelp)) console.log((await commandNamed(name)).help);
  else return (await commandNamed(name)).run(args, onServing);
  return 0;
}

/** Resolves to the exit code. `onServing` hears the address of a node that has started. */
export async function runCli(
  args: string[],
  onServing: (url: string) => void = () => undefined,
): Promise<number> {
  // A reader that goes away, as `head` does, must not take the node with it.
  for (const stream of [process.stdout, process.stderr]) stream.off('error', ignore).on('error', ignore);
  try {
    return await dispatch(args, onServing);
  } catch (error) {
    if (!(error instanceof LockstepError)) throw error;
    note(error.message);
    return error.code === 'bad-option' ? 2 : 1;
  }
}
