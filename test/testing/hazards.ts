// The market, with what changes its results on purpose: poison calls, and stretches in which its groups are stateless.
import { STYLE_NAMES } from '../../src/base/properties.js';
import { DEFAULT_KINDS } from '../../src/testing/faults.js';
import market from './market.js';

const loose = { ...market, invariants: undefined, allowUncaught: true, operations: 40 };
const often = <Kind>(kind: Kind) => Array<Kind>(12).fill(kind);

export const poisoned = { ...loose, faults: [...DEFAULT_KINDS, ...often('poison-call' as const)] };
export const forked = {
  ...loose,
  styles: [...STYLE_NAMES, ...often('stateless' as const).slice(8)],
  faults: [...DEFAULT_KINDS, ...often('switch-style' as const)],
};
