import type { Style } from './style.js';

/** Every member executes every entry, and a record's output leaves once most of them have computed the same. */
export const voting: Style = { name: 'voting', backups: undefined, needsMajority: true, skipsLog: false };
