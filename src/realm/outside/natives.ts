// PLACEHOLDER
import type { Bundle } from '../bundle/bundle.js';

/** Pure functions of the host that the realm's globals build on. */
export function createNatives(bundle: Bundle): object {
  void bundle;
  return {};
}
