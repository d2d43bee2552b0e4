/**
 * Bounds the connections that callers have. One too many is kept just long enough to be told so, where Node's own
 * `maxConnections` would drop it, and leave its client unsure whether the call ran.
 */
import { readFileSync } from 'node:fs';
import type { Server, Socket } from 'node:net';
import { TOO_MANY_CONNECTIONS } from '../base/sockets.js';
import { endsOf } from './handshakes.js';

/** Open files that callers never get, or they could keep the log and checkpoints from being written. */
const RESERVED_FILES = 3072;
/** Of those, for the connections that are being refused. */
const SHARE_FOR_REFUSALS = 1 / 3;
const REFUSAL_MS = 5000;

/** Node has raised the limit as far as it may. Only Linux tells it cheaply. */
function maxOpenFiles(): number {
  try {
    return Number(
      /^Max open files +(\d+)/m.exec(readFileSync('/proc/self/limits', 'latin1'))?.[1] ?? Infinity,
    );
  } catch {
    return Infinity;
  }
}

// All of a process's listeners draw on the same files.
let admittedInProcess = 0;
/** With the reason for each, oldest first. */
const refused = new Map<Socket, string>();
/** The same by their ends, since every request over TLS is looked up there. */
const refusedAt = new Map<string, Socket>();

/** Why this connection is to be refused, if it is. It may be the TLS socket over the one that was counted. */
export function excessOf(socket: Socket): string | undefined {
  if (refused.size === 0 || !('encrypted' in socket)) return refused.get(socket);
  return refused.get(refusedAt.get(endsOf(socket)) ?? socket);
}

/** The oldest makes room, since it has most likely been told. */
function refuse(socket: Socket, reason: string, most: number): void {
  for (const [oldest] of refused) {
    if (refused.size < most) break;
    refused.delete(oldest);
    oldest.destroy();
  }
  const ends = endsOf(socket);
  refused.set(socket, reason);
  refusedAt.set(ends, socket);
  const deadline = setTimeout(() => socket.destroy(), REFUSAL_MS);
  socket.once('close', () => {
    clearTimeout(deadline);
    refused.delete(socket);
    if (refusedAt.get(ends) === socket) refusedAt.delete(ends);
  });
}

/** Counts each connection before the server's other listeners see it. They have to ask `excessOf`, and refuse it. */
export function limitConnections(server: Server, most: number): void {
  const files = maxOpenFiles();
  const reserved = Math.min(RESERVED_FILES, Math.ceil(files / 2));
  const excess = (admitted: number): string | undefined => {
    if (admitted >= most) return `the limit is ${most} at this address`;
    if (admittedInProcess < files - reserved) return undefined;
    return `the limit is ${files - reserved}, since its process may open only ${files} files (ulimit -n)`;
  };
  let admitted = 0;
  server.prependListener('connection', (socket: Socket) => {
    const reason = excess(admitted);
    if (reason !== undefined)
      return refuse(socket, `${TOO_MANY_CONNECTIONS}: ${reason}.`, reserved * SHARE_FOR_REFUSALS);
    admitted++;
    admittedInProcess++;
    socket.once('close', () => {
      admitted--;
      admittedInProcess--;
    });
  });
}
