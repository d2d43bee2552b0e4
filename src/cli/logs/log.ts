/** All that `lockstep run` prints once it has its options. docs/configuration.md is its manual. */
import { StringDecoder } from 'node:string_decoder';
import type { Level } from '../../base/environment.js';
import { counted } from '../../base/text.js';
import { type Entry, type Format, LEVELS } from './entry.js';
import { type Formatter, json, plain, pretty } from './formats.js';
import { Outlet } from './outlet.js';

/** How long an exit waits for a reader that takes nothing. */
const PATIENCE_MS = 5000;

export interface Log {
  readonly write: (entry: Entry) => void;
  /** Resolves to false if output is left that nobody reads, which would keep the process from ending. */
  readonly flush: () => Promise<boolean>;
}

interface Channel {
  readonly outlet: Outlet;
  readonly format: Formatter;
}

function channelOf(stream: NodeJS.WriteStream, format: Formatter): Channel {
  const outlet: Outlet = new Outlet(stream, (dropped) => {
    const text = `Dropped ${counted(dropped, 'message')} here, since the output was not read in time.`;
    outlet.write(format({ source: 'lockstep', level: 'warn', text, fields: { event: 'dropped', dropped } }));
  });
  return { outlet, format };
}

function textChannelOf(stream: NodeJS.WriteStream, format: Format): Channel {
  const isPretty = format === 'pretty' || (format === 'auto' && stream.isTTY);
  return channelOf(stream, isPretty ? pretty(stream.isTTY && stream.hasColors()) : plain);
}

/** Effects and plugins write to the process's streams, where they would break JSON and escape the queue's bound. */
function divert(stream: NodeJS.WriteStream, take: (text: string) => void): void {
  const decoder = new StringDecoder();
  stream.write = (chunk: string | Uint8Array, ...rest: unknown[]): boolean => {
    const text = typeof chunk === 'string' ? chunk : decoder.write(chunk);
    if (text !== '') take(text);
    const done = rest.at(-1);
    if (typeof done === 'function') process.nextTick(done);
    return true;
  };
}

/** It takes over standard output and error for the rest of the process. `node` is its name in a cluster. */
export async function openLog(least: Level, format: Format, node: string | undefined): Promise<Log> {
  const { stdout, stderr } = process;
  const out = format === 'json' ? channelOf(stdout, await json(node)) : textChannelOf(stdout, format);
  const errors = format === 'json' ? out : textChannelOf(stderr, format);
  const write = (entry: Entry): void => {
    if (LEVELS.indexOf(entry.level) < LEVELS.indexOf(least)) return;
    const channel = entry.level === 'warn' || entry.level === 'error' ? errors : out;
    const text = channel.format(entry);
    if (text !== '') channel.outlet.write(text);
  };
  divert(stdout, (text) => write({ source: 'process', level: 'info', text }));
  divert(stderr, (text) => write({ source: 'process', level: 'error', text }));
  const flush = async (): Promise<boolean> => {
    const outlets = [...new Set([out.outlet, errors.outlet])];
    return !(await Promise.all(outlets.map((outlet) => outlet.flush(PATIENCE_MS)))).includes(false);
  };
  return { write, flush };
}
