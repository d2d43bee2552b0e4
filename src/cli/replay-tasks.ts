/** Turns the flags of `lockstep replay` into work on a recording, and its result into output and an exit code. */
import { basename, extname } from 'node:path';
import type { Report } from '../base/environment.js';
import { compare } from '../node/replay/compare.js';
import { pauseForBreakpoints, runThrough } from '../node/replay/debugger.js';
import { MAX_DEPTH, SCREENFUL, WHOLE } from '../node/replay/picture.js';
import { Recording, type Session } from '../node/replay/recording.js';
import { type Stop, stopAt, stopWhen } from '../node/replay/stop.js';
import { tryCode } from '../node/replay/trial.js';
import type { ReplayFlags } from './replay-flags.js';
import { comparisonText, mismatchWarning, searchText, stopText, trialText } from './replay-text.js';

export type Listener = Pick<Session, 'report' | 'progress'>;

export interface Finding {
  readonly output: string;
  readonly warning?: Report;
  readonly code: number;
}

async function examine(recording: Recording, flags: ReplayFlags): Promise<Finding> {
  const { group, first, last, session } = recording;
  const { task, print, all, depth, unskips, json } = flags;
  const positionOf = (given: number): number => (given === Infinity ? last : recording.check(given));
  const [from, to] = [positionOf(flags.from ?? first), positionOf(flags.to ?? last)];
  const most = all ? WHOLE : SCREENFUL;
  const showing = { print, limits: { ...most, depth: Math.min(depth ?? most.depth, MAX_DEPTH) } };
  const pause = (): void => session.debugging && pauseForBreakpoints(recording);
  const found = (data: object, text: () => string, code: number, mismatch?: Stop['mismatch']): Finding => {
    const output = json ? JSON.stringify({ group, ...data }) : text();
    if (!mismatch) return { output, code };
    return {
      output,
      code: 1,
      warning: { source: 'lockstep', group, level: 'warn', text: mismatchWarning(mismatch) },
    };
  };

  switch (task.kind) {
    case 'check':
      pause();
      await runThrough(recording);
      return { output: '', code: 0 };
    case 'at': {
      const position = positionOf(task.position);
      if (!task.breaks) pause();
      const stop = await stopAt(recording, position, showing, { breaks: task.breaks, unskips });
      return found(stop, () => stopText(group, stop), 0, stop.mismatch);
    }
    case 'until': {
      pause();
      const search = await stopWhen(recording, task.condition, { bisects: task.bisects, from, to }, showing);
      return found(search, () => searchText(group, search), search.found ? 0 : 1, search.mismatch);
    }
    case 'compare': {
      pause();
      const comparison = await compare(recording, from, to);
      const differs = (comparison.mismatch ?? comparison.split) !== null;
      return found(comparison, () => comparisonText(group, comparison), Number(differs));
    }
    case 'try': {
      const program = await recording.build(task.file);
      pause();
      const trial = await tryCode(recording, program, { from, to, listsAll: all, unskips });
      const differs = trial.changed + trial.addedCount + trial.droppedCount > 0;
      const code = trial.ending || (trial.compared === 0 && !differs) ? 3 : Number(differs);
      return found(trial, () => trialText(group, task.file, trial), code, trial.mismatch);
    }
  }
}

export function perform(flags: ReplayFlags, listener: Listener, isDebugged: boolean): Promise<Finding> {
  const { folder, group, task, source, timeoutMs } = flags;
  const session = {
    ...listener,
    ...(isDebugged ? { timeoutMs: Infinity, debugging: { source } } : { timeoutMs }),
  };
  const likely = task.kind === 'try' ? basename(task.file, extname(task.file)).normalize() : undefined;
  return Recording.use({ folder, group, likely }, session, (recording) => examine(recording, flags));
}
