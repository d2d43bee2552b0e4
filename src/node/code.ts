import { buildBundle } from '../realm/bundle/build.js';
import type { Bundle } from '../realm/bundle/bundle.js';
import { buildPrelude } from '../realm/bundle/prelude.js';

/** All that a node's replicas run. */
export interface Code {
  readonly prelude: string;
  /** By the name of their group. */
  readonly bundles: ReadonlyMap<string, Bundle>;
}

/** `files` gives each group's path. */
export async function buildCode(files: ReadonlyMap<string, string>): Promise<Code> {
  const building = [...files].map(async ([name, file]) => [name, await buildBundle(file)] as const);
  const [prelude, bundles] = await Promise.all([buildPrelude(), Promise.all(building)]);
  return { prelude, bundles: new Map(bundles) };
}
