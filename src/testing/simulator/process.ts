/** What a simulated node's process is given, whether it is on its own or in a cluster. */
import type { Cancel, Clock, Report } from '../../base/environment.js';
import type { GroupEvent } from '../../base/events.js';
import type { Performer } from '../../base/performer.js';
import { type Layer, layerOf } from '../../base/properties.js';
import type { Evidence } from '../evidence.js';
import type { Plan } from '../plan.js';
import type { Loop, Scope } from './loop.js';

/** The true time when a run begins. */
export const EPOCH = Date.UTC(2030, 0, 1);

/** The node's own reports that show a recovery path. */
const PATHS: readonly (readonly [RegExp, string])[] = [
  [/^Cut a torn tail/, 'torn tail cut'],
  [/^Falling back to an earlier start/, 'fell back from a damaged checkpoint'],
  [/goes on with its state from/, 'transfer resumed from another donor'],
  [/^Upgraded to/, 'code upgraded'],
  [/^The log can be written again/, 'log written again after a full disk'],
  [/^No checkpoint was taken.* held up by/, 'checkpoint given up for a long operation'],
  [/^No checkpoint was taken.*(ENOSPC|EIO|full)/, 'checkpoint failed on the disk'],
  [/Another node relays/, 'bad link relayed'],
  [/^This node is cut off/, 'node cut off'],
  [/^This node is back/, 'node rejoined by itself'],
  [/^This host's clock is/, 'wrong clock outvoted'],
  [/leads it no more\. Another node has taken over/, 'former leader fenced'],
  [/Too few hosts hold/, 'trim put off for want of a majority'],
  [/No node that is up holds/, 'checkpoint out of reach'],
];

export interface Process {
  readonly scope: Scope;
  /** Each is called when it ends. */
  readonly onEnd: Set<() => void>;
}

export function clockOf(loop: Loop, scope: Scope, offsetMs: () => number): Clock {
  return {
    now: () => Math.floor(EPOCH + offsetMs() + loop.now),
    elapsed: () => loop.now,
    after: (delayMs, callback) => scope.after(delayMs, callback),
    soon: (callback) => void scope.after(0, callback),
  };
}

/** The properties that its groups are created with. */
export function layerFor({ properties, replicas, checkpointEvery }: Plan): Layer {
  return layerOf({ ...properties, replicas, checkpointEvery });
}

/** An attempt ends with the process that made it, and a paused process hears of no result. */
export function effectsFor(effects: Performer, { scope, onEnd }: Process): Performer {
  return {
    perform: (attempt, onEnding) => {
      if (!scope.isAlive) return () => undefined;
      let unheard: Cancel | undefined;
      const stop = effects.perform(attempt, (ending) => (unheard = scope.after(0, () => onEnding(ending))));
      onEnd.add(stop);
      return () => {
        onEnd.delete(stop);
        unheard?.();
        stop();
      };
    },
  };
}

export function noteReport(evidence: Evidence, lane: string, { source, level, text }: Report): void {
  const isWarning = level === 'warn' || level === 'error';
  evidence.note(lane, isWarning ? 'warning' : source === 'service' ? 'print' : 'notice', text);
  if (source === 'service') return;
  for (const [pattern, path] of PATHS) if (pattern.test(text)) evidence.reach(path);
}

export function noteEvent(evidence: Evidence, event: GroupEvent): void {
  evidence.reach(event.kind === 'fault' ? `member taken out as ${event.cause}` : `event ${event.kind}`);
}
