/**
 * Finds where replicas differ. They all get the same entries, so what sets two apart is nearly always that one was
 * restored from a checkpoint. Here one replica runs on while another is restored at each, and both are held to the log.
 */
import { decodeCheckpoint, digestOf } from '../../replica/checkpoint.js';
import { type Difference, differences } from './differences.js';
import { isProbed, narrow, type Stretch, stretchOf } from './narrow.js';
import { BRIEF } from './picture.js';
import type { Moment, Player } from './player.js';
import type { Recording } from './recording.js';
import { listed, type MomentReport, momentReport } from './reports.js';

/** Comparing two states takes as long as two checkpoints, so it is done so often at most, and less for a large one. */
const MAX_PROBES = 1000;
const MIN_PROBES = 8;
const PROBED_BYTES = 64 * 1024 * 1024;
/** As many positions as may wait for their digest. */
const MAX_UNCHECKED = 65_536;
const RUNTIME_PARTS = {
  runtime: 'output so far, timers or queued calls',
  filter: 'retained replies',
} as const;

/** A replay that differs from what most replicas computed at the time. */
export interface Mismatch {
  readonly of: 'output' | 'state';
  /** It agreed at `after`, and not at `position`. The log has no digest in between. */
  readonly after: number;
  readonly position: number;
  /** For output: the positions in between at which anything ran, and how many more there were. */
  readonly moments: readonly MomentReport[];
  readonly omitted: number;
  /** The next stored checkpoint, as `first`, against the replay's own. */
  readonly checkpoint: CheckpointDifferences | null;
}

interface CheckpointDifferences {
  readonly position: number;
  readonly differences: readonly Difference[];
  /** What differs of Lockstep's own state. */
  readonly parts: readonly string[];
}

/** Two replicas that differ. The second was restored at `restoredAt`, or else started as the first did. */
export interface Split {
  readonly of: 'output' | 'state';
  readonly after: number;
  readonly position: number;
  readonly restoredAt: number | null;
  readonly first: MomentReport;
  readonly second: MomentReport;
  readonly differences: readonly Difference[];
}

export interface Comparison {
  readonly from: number;
  readonly to: number;
  readonly mismatch: Mismatch | null;
  readonly split: Split | null;
  /** How often the second replica was restored, and every how many positions the states were compared at first. */
  readonly restores: number;
  readonly stride: number;
}

function compareCheckpoints(recording: Recording, stored: Uint8Array, player: Player): CheckpointDifferences {
  const { position, checkpoint: own } = player.moment;
  const [first, second] = [recording.player(stored), own && recording.player(own)];
  try {
    const [one, other] = [decodeCheckpoint(stored), own && decodeCheckpoint(own)];
    const parts = (['runtime', 'filter'] as const)
      .filter((part) => other && Buffer.compare(one[part], other[part]) !== 0)
      .map((part) => RUNTIME_PARTS[part]);
    return { position, differences: differences(first, second ?? player), parts };
  } finally {
    first.close();
    second?.close();
  }
}

async function findMismatch(recording: Recording, from: number, to: number): Promise<Mismatch | null> {
  const player = recording.playerBefore(from);
  const stored = new Map(recording.starts.map(({ position, checkpoint }) => [position, checkpoint]));
  const lastStored = Math.max(...stored.keys());
  let unchecked: Moment[] = [];
  let checkpoint = null as CheckpointDifferences | null;
  const agreed = (): number => Math.max(player.agreed.output, player.agreed.state);
  try {
    await recording.play(player.moment.position, to, (logged) => {
      const moment = player.apply(logged);
      const { position, ran, answers, checkpoint: own } = moment;
      if ((unchecked[0]?.position ?? Infinity) <= agreed())
        unchecked = unchecked.filter((each) => each.position > agreed());
      if (ran.length + answers.length > 0 && unchecked.length < MAX_UNCHECKED) unchecked.push(moment);
      const bytes = stored.get(position);
      if (bytes && (own === undefined || digestOf(own) !== digestOf(bytes)))
        checkpoint ??= compareCheckpoints(recording, bytes, player);
      return player.mismatch !== undefined && (checkpoint !== null || position >= lastStored);
    });
  } finally {
    player.close();
  }
  const { mismatch } = player;
  const isFirst = checkpoint && checkpoint.position < (mismatch?.position ?? Infinity);
  const { of, position } = (isFirst ? { of: 'state' as const, ...checkpoint } : mismatch) ?? {};
  if (of === undefined || position === undefined) return null;
  const between = of === 'output' ? unchecked.filter((moment) => moment.position <= position) : [];
  const moments = listed(between, BRIEF).map((moment) => momentReport(moment, BRIEF));
  const after = of === 'output' ? agreed() : player.agreed.state < position ? player.agreed.state : from - 1;
  return { of, after, position, moments, omitted: between.length - moments.length, checkpoint };
}

/** As a checkpoint would see them where one can be taken, since only that much has to be the same. */
function haveSameState(first: Player, second: Player): boolean {
  if (first.isAtRest && second.isAtRest) {
    const [one, other] = [first.machine.execution.capture(false), second.machine.execution.capture(false)];
    if ('state' in one && 'state' in other) return Buffer.compare(one.state, other.state) === 0;
  }
  const hasHooks = first.machine.service?.description.hasStateHooks ?? false;
  return hasHooks || differences(first, second).length === 0;
}

/** Output is compared at every position, and the state where it is probed and before each restore. */
async function scan(
  recording: Recording,
  from: number,
  stretch: Stretch,
  onRestore: () => void,
): Promise<Split | undefined> {
  const first = recording.playerBefore(from);
  let [second, restoredAt] = [recording.playerBefore(from), null as number | null];
  let [after, of] = [stretch.after, 'output' as Split['of']];
  try {
    const isSplit = await recording.play(first.moment.position, stretch.through, (logged) => {
      const { position, checkpoint } = first.apply(logged);
      second.apply(logged);
      if (position > stretch.after && first.machine.digest !== second.machine.digest) return true;
      if (isProbed(stretch, position) || (checkpoint && position > stretch.after)) {
        if (!haveSameState(first, second)) return ((of = 'state'), true);
        after = position;
      }
      if (checkpoint === undefined) return false;
      second.close();
      [second, restoredAt] = [recording.player(checkpoint), position];
      onRestore();
      // The calls that the checkpoint held back have run in the same entry.
      if (position <= stretch.after) return false;
      if (first.machine.digest === second.machine.digest && haveSameState(first, second)) return false;
      [after, of] = [position - 1, first.machine.digest === second.machine.digest ? 'state' : 'output'];
      return true;
    });
    if (!isSplit) return undefined;
    // What a cache holds is often why they differ, but it must not push the difference itself off the list.
    const found = [...differences(first, second), ...differences(first, second, true)];
    return {
      ...{ of, after, position: first.moment.position, restoredAt },
      ...{ first: momentReport(first.moment, BRIEF), second: momentReport(second.moment, BRIEF) },
      differences: listed([...new Map(found.map((each) => [each.path, each])).values()], BRIEF),
    };
  } finally {
    first.close();
    second.close();
  }
}

export async function compare(recording: Recording, from: number, to: number): Promise<Comparison> {
  const mismatch = await findMismatch(recording, from, to);
  const bytes = Math.max(1, ...recording.starts.map(({ checkpoint }) => checkpoint?.length ?? 0));
  const probes = Math.max(MIN_PROBES, Math.min(MAX_PROBES, PROBED_BYTES / bytes));
  const whole = stretchOf(from - 1, mismatch?.position ?? to, probes);
  let restores = 0;
  const split = await narrow(whole, (stretch) =>
    scan(recording, from, stretch, () => (restores += Number(stretch === whole))),
  );
  return { from, to, mismatch, split: split ?? null, restores, stride: whole.stride };
}
