import type { StyleName } from '../../base/properties.js';
import { active } from './active.js';
import { coldPassive } from './cold-passive.js';
import { semiActive } from './semi-active.js';
import { stateless } from './stateless.js';
import type { Style } from './style.js';
import { voting } from './voting.js';
import { warmPassive } from './warm-passive.js';

export const STYLES: Readonly<Record<StyleName, Style>> = {
  active,
  voting,
  'semi-active': semiActive,
  'warm-passive': warmPassive,
  'cold-passive': coldPassive,
  stateless,
};
