/** Replays part of a group's log on a thread, for the sake of its output. Nothing leaves. */
import { LockstepError } from '../../base/errors.js';
import { type Layer, propertiesOf, UNCONFIGURED } from '../../base/properties.js';
import { Changes } from '../../base/waiting.js';
import { Library } from '../../group/library.js';
import { readHistory, readStart } from '../../group/recovery.js';
import { watchStillness } from '../../group/stillness.js';
import type { LogRecord } from '../../logging/storage.js';
import { realClock } from '../../platform/system.js';
import { buildPrelude } from '../../realm/bundle/prelude.js';
import type { Applied, FromMember, Workers } from '../../replica/messages.js';
import { Phase, Pulse } from '../../replica/pulse.js';
import { isShort, upTo } from './copy.js';
import type { Examined, Range } from './examine.js';

/** Records that the member is sent at a time. */
const WINDOW_RECORDS = 256;
/** For work that is known to end, or that may take long. */
const PATIENCE_MS = 120_000;

/**
 * Runs the range up to `last`. If it meets a poison call whose skip the folder lacks, it resolves to the first position
 * that can't be kept for that. The skip may not have been written yet, or may have been lost.
 */
export async function rerun(
  group: Examined,
  range: Range,
  last: number,
  workers: Workers,
  onApplied: (applied: Applied) => void,
): Promise<number | undefined> {
  const store = group.storeOf(range);
  const start = await readStart(store, range.start);
  const history = await readHistory(store, start);
  const { bundles, checkpoint } = await new Library(store, range.start, history).loadFor(start);
  const { creation, live } = history?.configuration ?? UNCONFIGURED;
  // Replicas may have got further by way of a skip that has been lost since.
  const mayLackSkips = isShort(group, range);
  const completed = Math.max(history?.completed ?? 0, mayLackSkips ? 0 : group.reached);
  const [pulse, changes] = [new Pulse(), new Changes()];
  let [pending, through, layer] = [0, range.start, {} as Layer];
  let ending: { readonly poison?: number; readonly failure?: string } | undefined;

  const end = (how: typeof ending): void => {
    ending ??= how;
    changes.notify();
  };
  /** A lost skip may have left out the whole operation, so that the other groups saw none of its calls. */
  const poison = (): number | undefined => {
    const { step, begun } = pulse.place ?? {};
    if (step === undefined || step.position <= completed) return undefined;
    return mayLackSkips && begun && begun.position > completed ? begun.position : step.position;
  };
  const lose = (failure: string): void => {
    const position = poison();
    end(position === undefined ? { failure } : { poison: position });
  };
  const message = (heard: FromMember): void => {
    if (heard.kind === 'ready') layer = heard.profile.layer;
    // No replica ever got past a start that failed, so the group has done nothing more.
    if (heard.kind === 'failed')
      end(heard.code === 'bootstrap-failed' && group.reached <= through ? {} : { failure: heard.message });
    if (heard.kind !== 'applied') return;
    onApplied(heard);
    [through, pending] = [heard.through, pending - 1];
    changes.notify();
  };
  const member = workers.spawn({ message, exit: lose }, { group: group.name, id: 'restore' });
  const stopWatching = watchStillness(realClock, pulse, (stillMs) => {
    const { monitorTimeoutMs } = propertiesOf(layer, creation, live);
    const isSuspect = pulse.phase === Phase.Step && poison() !== undefined;
    if (stillMs >= Math.max(monitorTimeoutMs, isSuspect ? 0 : PATIENCE_MS))
      lose(`It stood still for ${stillMs} ms.`);
  });
  const apply = (records: LogRecord[]): void => {
    pending++;
    member.post({ kind: 'apply', records, output: 'wanted', checkAfter: 0 });
  };
  const settle = (): Promise<void> => changes.until(() => pending === 0 || ending !== undefined);

  try {
    member.post({ kind: 'start', prelude: await buildPrelude(), pulse: pulse.buffer });
    for (const bundle of bundles) member.post({ kind: 'code', bundle });
    member.post({ kind: 'load', checkpoint, skips: group.skips.map(([, skip]) => skip) });
    member.post({ kind: 'resume', isWanted: true });
    if (checkpoint) apply([]);
    for await (const record of store.log.read(range.start + 1)) {
      if (ending || Math.max(record.first, range.start + 1) > last) break;
      apply([upTo(record, last)]);
      if (pending >= WINDOW_RECORDS) await settle();
    }
    await settle();
  } finally {
    stopWatching();
    member.terminate();
  }
  if (ending?.failure === undefined) return ending?.poison;
  throw new LockstepError(
    'diverged',
    `${group.name} has to be replayed to find which calls between groups to keep, and that failed after position ${through}. ${ending.failure}`,
  );
}
