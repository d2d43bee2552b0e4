import type { Listing } from './command.js';

/** The commands that work on a data folder. */
export const FOLDER_COMMANDS: readonly Listing[] = [
  {
    usage: 'replay DIR',
    summary: 'run its logs again: check them, look at a past state, or try new code',
    load: async () => (await import('./replay.js')).replayCommand,
  },
];
