import { join } from 'node:path';
import { type Fault, faultOf } from '../../logging/salvage.js';
import { BACKUP_MARK } from '../folder.js';
import { examine, type Examined } from './examine.js';
import { atOneInstant } from './instant.js';
import { type Manifest, readManifest } from './manifest.js';

export interface Inspection {
  /** The instant at which it was seen. */
  readonly time: number;
  readonly manifest: Manifest | undefined;
  /** Those of the folder as a whole. */
  readonly faults: readonly Fault[];
  readonly groups: readonly Examined[];
}

/** Examines every group of a data folder, which a node may be using. They can be read until `use` has ended. */
export async function inspect<Result>(
  data: string,
  show: (progress: string) => void,
  use: (inspection: Inspection) => Promise<Result>,
): Promise<Result> {
  const faults: Fault[] = [];
  const manifest = await readManifest(data).catch(
    (error: unknown) => void faults.push(faultOf(join(data, BACKUP_MARK), error)),
  );
  const promised = new Map(manifest?.groups);
  show(`Reading ${data}`);
  return atOneInstant(data, async ({ time, groups: frozen }) => {
    for (const name of promised.keys()) {
      const path = join(data, name);
      const text = `The backup held the group ${name}, but ${path} has no data.`;
      if (!frozen.some((group) => group.name === name)) faults.push({ path, code: 'data-missing', text });
    }
    const groups: Examined[] = [];
    for (const group of frozen) {
      show(`Checking ${group.folder.path}`);
      groups.push(await examine(group, frozen, promised.get(group.name) ?? 0));
    }
    return use({ time, manifest, faults, groups });
  });
}
