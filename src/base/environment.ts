/**
 * What the core needs from the outside world. It reaches the world through these, `Disk` and `Workers`
 * alone, so the same code runs on the real machine (src/platform) and on a simulated one.
 */

export type Cancel = () => void;

export interface Clock {
  /** Milliseconds since 1970. It may jump either way. */
  now(): number;
  /** Milliseconds since any fixed moment. It never jumps. */
  elapsed(): number;
  after(delayMs: number, callback: () => void): Cancel;
  /** Runs the callback once the events that are ready now have been handled. No timer is involved. */
  soon(callback: () => void): void;
}

export interface Entropy {
  /** Bytes that can't be guessed. */
  bytes(count: number): Uint8Array;
}

export type Level = 'debug' | 'info' | 'warn' | 'error';

/** Something for the operator to read: a service's console output, or Lockstep's own news. */
export interface Report {
  readonly source: 'service' | 'lockstep';
  readonly group?: string;
  readonly level: Level;
  readonly text: string;
}

export type Reporter = (report: Report) => void;
