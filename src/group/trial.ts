/** Runs the bootstrap of new code on a member of its own, while the old code serves. */
import { ABORT, effectCallOf, EFFECTS } from '../base/effects.js';
import { CallError, messageOf } from '../base/errors.js';
import { passingId } from '../base/identity.js';
import { isFailure } from '../base/reply.js';
import { toHex } from '../base/text.js';
import { deferred, within } from '../base/waiting.js';
import type { Bundle } from '../realm/bundle/bundle.js';
import { SEED_BYTES } from '../realm/outside/random.js';
import type { BootstrapCall } from '../replica/bootstrap.js';
import type { Profile } from '../replica/messages.js';
import type { Context, Origin, Routed } from './context.js';
import { Link, type Source } from './link.js';
import { Sideline } from './sideline.js';

const TIMEOUT_MS = 60_000;

/** An effect with another time-out, say, is still the same effect. */
export function keyOf(group: string, { method, args }: { method: string; args: string }): string {
  if (group !== EFFECTS) return JSON.stringify([group, method, args]);
  const [, target, , own] = effectCallOf(args);
  return JSON.stringify([target, own]);
}

/** Whether its reply can stand for that of the same call made again. A one-way call needs none. */
export function stands({ group, method, reply }: BootstrapCall): boolean {
  if (reply === undefined) return group !== EFFECTS;
  return !isFailure(reply) && !(group === EFFECTS && method === ABORT);
}

/**
 * Resolves to the entries that the bootstrap consumed. A call that the old bootstrap made too is not made again: it
 * gets the reply that it got then. So does one in `tried`, to which it adds its own. `stopped` resolves if the group stops.
 */
export async function tryBootstrap(
  context: Context,
  bundle: Bundle,
  old: Profile,
  made: readonly BootstrapCall[],
  tried: BootstrapCall[],
  stopped: Promise<void>,
): Promise<Uint8Array> {
  const { name, clock, entropy, workers } = context;
  const earlier = new Map<string, BootstrapCall[]>();
  // Every trial of this code gives its effects the same keys, also after a crash.
  const forEffects = passingId(name, `${old.origin}-${bundle.id}`);
  for (const call of [...made, ...tried].reverse().filter(stands)) {
    const key = keyOf(call.group, call);
    earlier.set(key, [...(earlier.get(key) ?? []), call]);
  }
  const route = (output: Routed): void => {
    const { entry } = output;
    const same = entry.kind === 'call' ? earlier.get(keyOf(output.group, entry))?.pop() : undefined;
    if (same && output.kind === 'send')
      sideline.deliver({ kind: 'reply', call: output.call, reply: same.reply ?? '=null' });
    // The call before it may be one that was answered here.
    else if (output.kind === 'send' && entry.kind === 'call' && entry.identity.kind === 'group') {
      sent.set(output.call, {
        id: output.call,
        group: output.group,
        method: entry.method,
        args: entry.args,
        reply: undefined,
      });
      const group = output.group === EFFECTS ? forEffects : entry.identity.group;
      const identity = { ...entry.identity, group, after: 0 };
      context.route(origin, { ...output, entry: { ...entry, identity } });
      if (output.group === EFFECTS && entry.method !== ABORT) {
        const abort = { ...entry, identity, method: ABORT, args: `[${output.call}]` };
        aborts.push({ ...output, call: 0, entry: abort });
      }
    } else context.route(origin, output);
  };
  const sent = new Map<number, BootstrapCall>();
  const aborts: Routed[] = [];
  const origin: Origin = {
    report: (level, text) => context.report(level, text),
    deliver: (entry) => {
      const call = entry.kind === 'reply' && sent.get(entry.call);
      if (call) tried.push({ ...call, reply: entry.reply });
      sideline.deliver(entry);
    },
  };
  const source: Source = {
    ...{ checkAfter: 0, committed: () => 0, released: () => 0, checkpoint: () => 0, isWanted: () => false },
    log: {
      read: () => ({
        [Symbol.asyncIterator]: () => ({ next: () => Promise.resolve({ done: true, value: undefined }) }),
      }),
    },
    load: () => Promise.resolve({ position: 0, checkpoint: undefined, bundles: [bundle], skips: [] }),
  };
  const [loaded, ended] = [deferred(), deferred<string | null>()];
  const link = new Link(
    'trial',
    context,
    source,
    {
      busied: () => undefined,
      progressed: () => link.isCaughtUp && loaded.resolve(),
      lost: (_, cause) => ended.resolve(messageOf(cause)),
      message: (_, message) => {
        if (message.kind === 'ready') ended.resolve(null);
        if (message.kind === 'failed') ended.resolve(message.message);
        sideline.take(message);
      },
    },
    true,
  );
  const sideline = new Sideline(context, link, { position: 0, time: 0, wakeAt: Infinity }, route);
  const boot = async (): Promise<Uint8Array | string> => {
    const [id, seed] = [passingId(name, toHex(entropy.bytes(6))), toHex(entropy.bytes(SEED_BYTES))];
    const upgrade = { generation: old.generation + 1, origin: old.origin };
    link.assume('speaker', 1);
    await Promise.race([loaded.promise, ended.promise]);
    link.stepAside();
    sideline.deliver({ kind: 'genesis', id, seed, code: bundle.id, engine: workers.engine, upgrade });
    return (
      (await ended.promise) ?? (await link.ask('bootstrap', null))?.answer?.entries ?? 'Its member has ended.'
    );
  };
  const outcome = await within(
    clock,
    TIMEOUT_MS,
    Promise.race([boot(), stopped.then(() => `${name} has stopped.`)]),
  );
  sideline.stop();
  link.end();
  for (const abort of aborts) context.route(origin, abort);
  if (outcome instanceof Uint8Array) return outcome;
  throw new CallError('upgrade-failed', outcome ?? `Its start-up had not ended after ${TIMEOUT_MS} ms.`);
}
