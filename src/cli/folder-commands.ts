import type { Listing } from './command.js';

/** The commands that work on a data folder. */
export const FOLDER_COMMANDS: readonly Listing[] = [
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
];
