/** `console`. It formats inside the realm, at every replica alike, because formatting can run service code. */
import type { Level } from '../../../base/environment.js';
import { format } from '../../library/format/format.js';
import { inspect, type InspectOptions } from '../../library/format/inspect.js';
import { tableOf } from '../../library/format/table.js';
import { host } from '../host.js';
import { disguiseAll } from './define.js';

function durationOf(ms: number): string {
  return ms < 1000 ? `${ms}ms` : `${(ms / 1000).toFixed(3)}s`;
}

export function createConsole(): object {
  // These three affect only what is printed, so service code can't tell that a restore resets them.
  let indent = '';
  const counts = new Map<string, number>();
  const starts = new Map<string, number>();

  const print = (level: Level, text: string): void =>
    host.print(level, indent === '' ? text : indent + text.replaceAll('\n', `\n${indent}`));
  const group = (args: unknown[]): void => {
    if (args.length > 0) print('info', format(...args));
    indent += '  ';
  };
  const printTime = (name: string, args: unknown[]): void => {
    const rest = args.length === 0 ? '' : ` ${format(...args)}`;
    // A worker hands over after so many looks at the clock, so it looks whether or not a restore has lost the label.
    const [now, start] = [host.now(), starts.get(name)];
    if (start === undefined) print('warn', `Warning: No such label '${name}' for console.time()`);
    else print('info', `${name}: ${durationOf(now - start)}${rest}`);
  };

  const methods = {
    log: (...args: unknown[]) => print('info', format(...args)),
    info: (...args: unknown[]) => print('info', format(...args)),
    debug: (...args: unknown[]) => print('debug', format(...args)),
    warn: (...args: unknown[]) => print('warn', format(...args)),
    error: (...args: unknown[]) => print('error', format(...args)),
    dirxml: (...args: unknown[]) => print('info', format(...args)),
    dir: (value: unknown, options?: InspectOptions) =>
      print('info', inspect(value, { customInspect: false, ...options })),
    table: (rows: unknown, columns?: string[]) =>
      print('info', typeof rows === 'object' && rows !== null ? tableOf(rows, columns) : format(rows)),
    trace(...args: unknown[]): void {
      const trace = { name: 'Trace', message: format(...args), stack: '' };
      Error.captureStackTrace(trace);
      print('error', trace.stack);
    },
    assert(condition: unknown, ...args: unknown[]): void {
      if (condition) return;
      const rest =
        typeof args[0] === 'string' ? [`Assertion failed: ${args[0]}`, ...args.slice(1)] : undefined;
      print('warn', format(...(rest ?? ['Assertion failed', ...args])));
    },
    count(label: unknown = 'default'): void {
      const name = String(label);
      const count = (counts.get(name) ?? 0) + 1;
      counts.set(name, count);
      print('info', `${name}: ${count}`);
    },
    countReset: (label: unknown = 'default') => void counts.delete(String(label)),
    group: (...args: unknown[]) => group(args),
    groupCollapsed: (...args: unknown[]) => group(args),
    groupEnd: () => void (indent = indent.slice(2)),
    time: (label: unknown = 'default') => void starts.set(String(label), host.now()),
    timeLog: (label: unknown = 'default', ...args: unknown[]) => printTime(String(label), args),
    timeEnd(label: unknown = 'default'): void {
      const name = String(label);
      printTime(name, []);
      starts.delete(name);
    },
    clear: () => undefined,
    profile: () => undefined,
    profileEnd: () => undefined,
    timeStamp: () => undefined,
  };
  return Object.defineProperty(disguiseAll(methods), Symbol.toStringTag, {
    value: 'console',
    configurable: true,
  });
}
