import type { Style } from './style.js';

/** The primary alone executes. A successor goes on from the last checkpoint or update that it has loaded. */
export const warmPassive: Style = {
  name: 'warm-passive',
  backups: 'warm',
  needsMajority: false,
  skipsLog: false,
};
