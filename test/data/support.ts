import { createHash } from 'node:crypto';
import { cpSync, readdirSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect } from 'vitest';
import { openFileStorage } from '../../src/logging/file-storage.js';
import { jsonOf } from '../../src/node/data/lines.js';
import { openLogs } from '../../src/node/data/log.js';
import { type RestoreRequest, restoreFolder } from '../../src/node/data/restore.js';
import { verifyFolder } from '../../src/node/data/verify.js';
import { realDisk } from '../../src/platform/disk.js';
import { buildBundle } from '../../src/realm/bundle/build.js';
import { buildPrelude } from '../../src/realm/bundle/prelude.js';
import { engineId } from '../../src/realm/outside/engine.js';
import type Purse from '../services/purse.js';
import { folder, ROOT } from '../support/files.js';
import { inlineNode, InlineWorkers } from '../support/inline.js';

export const PURSE = join(ROOT, 'test/services/purse.ts');
export const PAIR = ['east', 'west'];
export const QUIET = { show: () => {}, filling: () => {} };

const program = { prelude: await buildPrelude(), bundle: await buildBundle(PURSE) };

/** Purses with their data in a real folder, and their members in this thread. */
export async function purses(data: string, names = PAIR, { segmentBytes = undefined, ...options } = {}) {
  const storage = await openFileStorage(realDisk, data, { report: () => {}, segmentBytes });
  const workers = Object.assign(new InlineWorkers(), { engine: engineId() });
  const programs = Object.fromEntries(names.map((name) => [name, program]));
  return inlineNode(programs, { storage, workers, replicas: 1, ...options });
}

type Node = Pick<Awaited<ReturnType<typeof purses>>, 'group'>;

/** So many at once, each way in turn. */
export function transfers(node: Node, prefix: string, count: number) {
  const transfer = (_: unknown, index: number) =>
    node.group<Purse>(PAIR[index % 2]).transfer(`${prefix}-${index}`, PAIR[1 - (index % 2)], index % 7);
  return Promise.all(Array.from({ length: count }, transfer));
}

/** Starts the folder, lets the calls under way end, and gives the transfers that it holds, and what does not add up. */
export async function audit(data: string) {
  const node = await purses(data);
  // One group's calls reach another in order, and each of these waits for as long as any before it.
  for (const [index, name] of PAIR.entries())
    await node.group<Purse>(name).transfer(`last-${name}`, PAIR[1 - index], 2);
  const [east, west] = await Promise.all(PAIR.map((name) => node.group<Purse>(name).books()));
  await node.crash();
  const differences = (sent: string[], received: string[]) => {
    const counts = new Map<string, number>();
    for (const id of sent) counts.set(id, (counts.get(id) ?? 0) - 1);
    for (const id of received) counts.set(id, (counts.get(id) ?? 0) + 1);
    return [...counts].flatMap(([id, count]) =>
      count === 0 ? [] : `${id} ${count < 0 ? 'lost' : 'made up'}`,
    );
  };
  const faults = [...differences(east.sent, west.received), ...differences(west.sent, east.received)];
  if (east.cents + west.cents !== 0) faults.push(`${east.cents + west.cents} cents from nowhere`);
  return { faults, ids: [...east.sent, ...west.sent].filter((id) => !id.startsWith('last-')) };
}

export const verify = (data: string) => verifyFolder(data, undefined, QUIET.show);

/** Restores into a new folder, which must be sound. */
export async function restore(from: string, request: Partial<RestoreRequest> = {}) {
  const to = join(folder(), 'restored');
  const restored = await restoreFolder(
    from,
    to,
    { positions: [], time: undefined, isDryRun: false, ...request },
    QUIET,
  );
  expect(await verify(to)).toMatchObject({ ok: true });
  return restored;
}

/** As `lockstep log --json` gives them. */
export async function entriesIn(data: string, group: string) {
  const filter = { groups: [group], from: 0, to: Infinity, since: -Infinity, until: Infinity };
  const entries = [];
  for await (const item of (await openLogs(data, filter)).read(false))
    if (item.kind === 'entry') entries.push({ ...JSON.parse(jsonOf(item.logged)), synced: undefined });
  return entries;
}

export function copyOf(data: string) {
  const copy = join(folder(), 'data');
  cpSync(data, copy, { recursive: true });
  return copy;
}

export const filesIn = (path: string) =>
  readdirSync(path, { recursive: true, encoding: 'utf8' })
    .map((name) => join(path, name))
    .filter((each) => statSync(each).isFile())
    .sort();

export const fingerprintOf = (path: string) =>
  filesIn(path).map((file) => `${file} ${createHash('sha256').update(readFileSync(file)).digest('hex')}`);

/** A negative offset counts from the end. */
export function flip(path: string, offset: number) {
  const bytes = readFileSync(path);
  bytes[(offset + bytes.length) % bytes.length] ^= 0x10;
  writeFileSync(path, bytes);
}
