import type { Style } from './style.js';

/** Every member executes every entry, and the first to finish a record speaks for the group. */
export const active: Style = { name: 'active', backups: undefined, needsMajority: false, skipsLog: false };
