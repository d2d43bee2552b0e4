import type { Style } from './style.js';

/** Every member executes every entry, and the primary alone sends. A successor sends what may not have left. */
export const semiActive: Style = {
  name: 'semi-active',
  backups: 'follower',
  needsMajority: false,
  skipsLog: false,
};
