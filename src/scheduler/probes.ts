/**
 * Finds deadlocks that span groups, by edge chasing (Chandy, Misra and Haas, 1983).
 *
 * A thread that waits for a call while it keeps other work waiting sends a probe after that call. Probes travel
 * through the logs, so every replica sees the same ones, and the groups need not share a node. Each such thread
 * on a cycle sends one, and all are dropped but that of the thread whose token sorts last: one call is refused.
 */
import { groupNameOf } from '../base/identity.js';
import { tokenOf } from './ancestry.js';
import type { Decision, Probe } from './decisions.js';
import type { Lanes } from './lanes.js';
import type { Locks } from './locks.js';
import type { Call, QueuedRequest, Thread, Wait } from './model.js';

export const FIRST_PROBE_MS = 10;
const MAX_PROBE_GAP_MS = 250;
/** A thread with a timer or a second call pending may yet get out by itself, so it is given this long. */
const PATIENCE_MS = 300;
const MAX_PROBE_HOPS = 256;

/** The wait that has to be broken if the thread behind it turns out to be the probe's sender. */
export type Edge =
  | { readonly kind: 'lane'; readonly queued: QueuedRequest }
  | { readonly kind: 'pool' }
  | { readonly kind: 'lock'; readonly wait: Wait };

/** What the search reads of the scheduler. */
export interface WaitGraph {
  readonly group: string;
  readonly lanes: Lanes;
  readonly locks: Locks;
  /** The calls whose replies have not come, oldest first. */
  readonly calls: ReadonlyMap<number, Call>;
}

interface Step {
  readonly thread: Thread;
  readonly edge: Edge | undefined;
  readonly story: string;
}

/** Sends the probes that are due, and returns when the next are. */
export function startProbes(graph: WaitGraph, now: number, out: Decision[]): number {
  const lockOwners = new Set([...graph.locks.waits.values()].flatMap((wait) => soleOwner(graph, wait) ?? []));
  const fillsPool = poolBlocker(graph);
  let nextAt = Infinity;
  for (const call of graph.calls.values()) {
    const { thread } = call;
    if (!thread?.isLive) continue;
    if (call.probeAt <= now) {
      const ageMs = now - call.startedAt;
      call.probeAt = now + Math.min(ageMs, MAX_PROBE_GAP_MS);
      const blocksOthers = thread.lane.awaited > 0 || lockOwners.has(thread) || thread === fillsPool;
      if (blocksOthers && mustWaitFor(call, thread, now)) {
        out.push(probeAfter(graph, call, [tokenOf(graph.group, thread)], `${nameOf(graph, thread)} waits`));
      }
    }
    nextAt = Math.min(nextAt, call.probeAt);
  }
  return nextAt;
}

/** Passes a probe on from the call that it followed here, or returns the wait that closes its cycle. */
export function followProbe(
  graph: WaitGraph,
  probe: Probe,
  target: Thread | QueuedRequest,
  now: number,
  out: Decision[],
): { readonly edge: Edge; readonly story: string } | undefined {
  const [sender = ''] = probe.threads;
  const steps = 'message' in target ? stepsFromQueue(graph, target, probe.story) : [];
  if (!('message' in target)) steps.push({ thread: target, edge: undefined, story: probe.story });

  const onward: Decision[] = [];
  const seen = new Set(probe.threads);
  for (const { thread, edge, story } of steps) {
    const token = tokenOf(graph.group, thread);
    if (token === sender && edge !== undefined) return { edge, story };
    if (seen.has(token)) continue;
    seen.add(token);
    for (const wait of thread.waits ?? []) {
      const owner = soleOwner(graph, wait);
      if (owner === undefined) continue;
      const next = `${story}, which waits for ${wait.label}, held by ${nameOf(graph, owner)}`;
      steps.push({ thread: owner, edge: { kind: 'lock', wait }, story: next });
    }
    if (thread.calls === 0 || (edge !== undefined && token > sender) || seen.size > MAX_PROBE_HOPS) continue;
    // A sender with many calls to this group sends a probe after each. One is enough to pass on.
    if (now - (thread.probedAt?.get(sender) ?? -Infinity) < FIRST_PROBE_MS) continue;
    (thread.probedAt ??= new Map()).set(sender, now);
    for (const call of graph.calls.values()) {
      if (call.thread !== thread || (edge !== undefined && !mustWaitFor(call, thread, now))) continue;
      onward.push(probeAfter(graph, call, [...probe.threads, token], `${story}, which waits`));
    }
  }
  for (const decision of onward) out.push(decision);
  return undefined;
}

function mustWaitFor(call: Call, thread: Thread, now: number): boolean {
  return thread.timers + thread.calls === 1 || now - call.startedAt >= PATIENCE_MS;
}

function stepsFromQueue(graph: WaitGraph, queued: QueuedRequest, story: string): Step[] {
  const step = (kind: 'lane' | 'pool', thread: Thread): Step => ({
    thread,
    edge: kind === 'lane' ? { kind, queued } : { kind },
    story: `${story}, which is queued behind ${nameOf(graph, thread)}`,
  });
  const ahead = graph.lanes.threadsAheadOf(queued.lane, queued.request);
  const blocker = ahead.length === 0 ? poolBlocker(graph) : undefined;
  return blocker ? [step('pool', blocker)] : ahead.map((thread) => step('lane', thread));
}

/** Any thread that ends frees a place in the pool. One stands for all: if it is on no cycle, it will end. */
function poolBlocker({ lanes, calls }: WaitGraph): Thread | undefined {
  if (!lanes.isPoolFull) return undefined;
  for (const { thread } of calls.values()) if (thread?.isLive) return thread;
  return undefined;
}

/**
 * Of several holders of a semaphore any may release it, and so may a branch of the holder that waits for a timer.
 * A cycle through such a holder proves nothing.
 */
function soleOwner({ locks }: WaitGraph, wait: Wait): Thread | undefined {
  const owners = locks.ownersAwaitedBy(wait);
  return owners.length === 1 && owners[0]?.timers === 0 ? owners[0] : undefined;
}

function probeAfter({ group }: WaitGraph, call: Call, threads: string[], story: string): Decision {
  return {
    kind: 'probe',
    group: call.group,
    probe: { threads, group, call: call.id, story: `${story} for ${call.label}` },
  };
}

function nameOf({ group }: WaitGraph, thread: Thread): string {
  return `${groupNameOf(group)}.${thread.label}`;
}
