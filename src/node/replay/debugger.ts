/** Pauses a replay for a debugger that is attached through Node's inspector. */
import inspector from 'node:inspector';
import { eachMapping, TraceMap } from '@jridgewell/trace-mapping';
import { LockstepError } from '../../base/errors.js';
import { type Bundle, RUNTIME_SOURCE } from '../../realm/bundle/bundle.js';
import { compile } from '../../realm/outside/realm.js';
import type { Recording } from './recording.js';
import { scriptUrlOf } from './source-map.js';

/** A debugger hears of a script when it first runs. A bundle's only evaluates to a function. */
function announce(programs: Recording['programs']): void {
  for (const program of programs.values()) compile(program).bundle.runInThisContext();
}

/** A debugger can bind a breakpoint only once it has read the script's source map, and a replay would not wait for that. */
export function pauseForBreakpoints({ programs }: Recording): void {
  announce(programs);
  // The recorded code is loaded. Set breakpoints in your own files now, and then resume.
  debugger; // eslint-disable-line no-debugger
}

/** Runs the whole log, only for the sake of the breakpoints. */
export async function runThrough(recording: Recording): Promise<void> {
  const player = recording.playerBefore(recording.first);
  try {
    await recording.play(player.moment.position, recording.last, (logged) => (player.apply(logged), false));
  } finally {
    player.close();
  }
}

/** The lines of a bundle, from 0, that come from the user's own files. */
function ownLinesOf({ map }: Bundle): Set<number> {
  const lines = new Set<number>();
  eachMapping(new TraceMap(map), ({ source, generatedLine }) => {
    if (source !== null && !source.startsWith(RUNTIME_SOURCE) && !/node_modules\/|^<define:/.test(source))
      lines.add(generatedLine - 1);
  });
  return lines;
}

/**
 * Pauses at the first line of the user's that `work` runs, be it a method, a timer's callback or what follows an await.
 * If the inspector is not open yet it opens now, so that no breakpoint has slowed or stopped the way here.
 */
export function breakInto({ group, programs, session }: Recording, position: number, work: () => void): void {
  const say = (text: string): void => session.report({ source: 'lockstep', group, level: 'warn', text });
  announce(programs);
  if (inspector.url() === undefined) {
    say(`Waiting before position ${position} for a debugger: attach your editor, or open chrome://inspect.`);
    inspector.open();
    if (inspector.url() === undefined) {
      const text = "The inspector's port is not free. Choose another with NODE_OPTIONS=--inspect-port=PORT.";
      throw new LockstepError('port-unavailable', text);
    }
    inspector.waitForDebugger();
  }
  // A session on this thread is answered before `post` returns.
  const own = new inspector.Session();
  const breakpoints: string[] = [];
  let hasPaused = false as boolean;
  own.connect();
  own.on('Debugger.paused', () => {
    hasPaused = true;
    for (const breakpointId of breakpoints.splice(0)) own.post('Debugger.removeBreakpoint', { breakpointId });
  });
  try {
    own.post('Debugger.enable');
    for (const { bundle } of programs.values()) {
      for (const lineNumber of ownLinesOf(bundle)) {
        own.post(
          'Debugger.setBreakpointByUrl',
          { url: scriptUrlOf(group, bundle), lineNumber },
          (error, set) => {
            if (error === null) breakpoints.push(set.breakpointId);
          },
        );
      }
    }
    work();
  } finally {
    own.disconnect();
  }
  if (!hasPaused)
    say(`None of the service's code ran at position ${position}, so there was nowhere to pause.`);
}
