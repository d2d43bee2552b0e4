import type { Style } from './style.js';

/** The log rests, and each call goes to one member, which is a fork of the logged state. See forks.ts. */
export const stateless: Style = {
  name: 'stateless',
  backups: undefined,
  needsMajority: false,
  skipsLog: true,
};
