import type { Cancel, Clock } from '../base/environment.js';
import { Phase, type Pulse } from '../replica/pulse.js';

const LOOK_MS = 100;

/**
 * For a member that replays with no group to monitor it: tells, again and again, for how long it has been stuck in its
 * work. It counts looks and not time, so a pause of the whole process counts for little.
 */
export function watchStillness(clock: Clock, pulse: Pulse, onStill: (stillMs: number) => void): Cancel {
  let [beats, stillMs] = [pulse.beats, 0];
  const look = (): void => {
    cancel = clock.after(LOOK_MS, look);
    stillMs = pulse.beats === beats && pulse.phase !== Phase.Idle ? stillMs + LOOK_MS : 0;
    beats = pulse.beats;
    if (stillMs > 0) onStill(stillMs);
  };
  let cancel = clock.after(LOOK_MS, look);
  return () => cancel();
}
