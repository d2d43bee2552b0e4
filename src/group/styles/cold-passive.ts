import type { Style } from './style.js';

/** The primary alone executes. A successor loads the newest checkpoint only then, and replays the log from there. */
export const coldPassive: Style = {
  name: 'cold-passive',
  backups: 'cold',
  needsMajority: false,
  skipsLog: false,
};
