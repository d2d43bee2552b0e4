/** What a node checks and records before it is given any work: that its folder and its code are the cluster's. */
import type { Disk } from '../base/disk.js';
import type { Entropy, Reporter } from '../base/environment.js';
import { LockstepError } from '../base/errors.js';
import type { Layer } from '../base/properties.js';
import { toHex } from '../base/text.js';
import { writeBundle } from '../group/recovery.js';
import type { Bundle } from '../realm/bundle/bundle.js';
import type { Catalog, Prepared } from './catalog.js';
import type { Directory } from './directory.js';
import { type FolderIdentity, writeIdentity } from './identity.js';
import type { GroupRecord, Layout } from './records.js';

export interface Enrolment {
  readonly layout: Layout;
  readonly directory: Directory;
  readonly catalog: Catalog;
  readonly entropy: Entropy;
  readonly report: Reporter;
  readonly bundles: ReadonlyMap<string, Bundle>;
  readonly creation: Layer;
  /** Whether the cluster is to take this node's code, where that differs. */
  readonly isUpgrade: boolean;
}

export async function enrolFolder(
  { layout, directory, catalog, entropy }: Enrolment,
  {
    disk,
    data,
    movedInto,
  }: { readonly disk: Disk; readonly data: string; readonly movedInto?: string | undefined },
  known: FolderIdentity | undefined,
): Promise<FolderIdentity> {
  const expected = known?.cluster ?? movedInto;
  if (expected === undefined || expected === directory.cluster?.id)
    return known ?? writeIdentity(disk, entropy, data, (await catalog.cluster()).id);
  const found = directory.cluster ? `has another under ${layout.prefix}` : `has none under ${layout.prefix}`;
  throw new LockstepError(
    'data-missing',
    `The data folder ${data} belongs to a cluster, and this etcd ${found}. Check --etcd and --domain. To begin anew, use an empty folder.`,
  );
}

/** Nothing of its log is worth keeping, or the operator has said that it may go. */
function isReplaced({ hasServed, hasFailed }: GroupRecord, isUpgrade: boolean): boolean {
  return hasServed !== true && (hasFailed === 'unseen' || (hasFailed === 'seen' && isUpgrade));
}

export function refuseOtherCode({ directory, bundles, isUpgrade }: Enrolment): void {
  for (const [name, { id, entry }] of isUpgrade ? [] : bundles) {
    const record = directory.groups.get(name);
    if (record === undefined || record.code === id || isReplaced(record, false)) continue;
    const advice = record.hasFailed
      ? 'It has never served. To begin it anew under this code, and have the calls and effects of its start made again, pass --upgrade.'
      : `Give this node the cluster's code; or to switch the cluster to this, run \`lockstep upgrade ${entry}\` on another node, or pass --upgrade.`;
    throw new LockstepError(
      'bad-service',
      `The cluster runs ${name} under the code ${record.code}, and this node's ${entry} is other code, ${id}. ${advice}`,
    );
  }
}

export function prepareGroup(
  { catalog, entropy }: Pick<Enrolment, 'catalog' | 'entropy'>,
  fields: Pick<GroupRecord, 'name' | 'creation' | 'isCreated'>,
  bundle: Bundle,
): Promise<Prepared> {
  const record = { ...fields, id: toHex(entropy.bytes(8)), code: bundle.id };
  return catalog.prepare(record, (store) => writeBundle(store, bundle));
}

/** Makes the groups that the cluster lacks. */
export async function enrolGroups(enrolment: Enrolment): Promise<void> {
  const { directory, catalog, bundles, creation, isUpgrade, report } = enrolment;
  const prepared: Prepared[] = [];
  for (const [name, bundle] of bundles) {
    const old = directory.groups.get(name);
    if (old && isReplaced(old, isUpgrade)) await catalog.delete(old);
    if (!directory.groups.has(name)) prepared.push(await prepareGroup(enrolment, { name, creation }, bundle));
  }
  await catalog.publish(prepared);
  refuseOtherCode(enrolment);
  for (const name of bundles.keys()) {
    const { creation: first = creation } = directory.groups.get(name) ?? {};
    for (const [property, value] of Object.entries(creation) as [keyof Layer, unknown][]) {
      if (JSON.stringify(first[property]) === JSON.stringify(value)) continue;
      const text = `This node's ${property} has no effect, since the group was not made with it. Change it with \`lockstep group set\`.`;
      report({ source: 'lockstep', group: name, level: 'warn', text });
    }
  }
}
