import type { Cancel } from '../../base/environment.js';
import type { Ending } from '../../base/performer.js';

type OnEnd = (ending: Ending) => void;

/** Starts an attempt that ends at most once. A cancel before that aborts its signal, and its ending is then dropped. */
export function abortable(onEnd: OnEnd, start: (signal: AbortSignal, end: OnEnd) => Promise<void>): Cancel {
  const stop = new AbortController();
  let isOver = false;
  void start(stop.signal, (ending) => {
    if (isOver) return;
    isOver = true;
    onEnd(ending);
  });
  return () => {
    if (!isOver) stop.abort();
    isOver = true;
  };
}
