import type { Style } from './style.js';

/** Every member executes every entry, and the first to finish a record speaks for the group. */
export const active: Style = {
  name: 'active',
  primaryOf: () => null,
  releases: (applied, released) => applied.through > released,
};
