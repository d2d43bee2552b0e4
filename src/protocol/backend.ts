import type { Cancel } from '../base/environment.js';
import type { Identity } from '../base/identity.js';
import type { Reply } from '../base/reply.js';
import type { NodeStatus } from '../base/status.js';

export type OnReply = (reply: Reply) => void;

export interface Call {
  readonly group: string;
  readonly method: string;
  /** As `encodeArguments` gives them. */
  readonly args: string;
  readonly identity: Identity;
}

/**
 * A way to reach groups: a node itself, or a connection to one. Each request gets one reply, perhaps before the
 * method returns. Cancelling stops the waiting, not the call.
 */
export interface Transport {
  call(call: Call, onReply: OnReply): Cancel | undefined;
  /** The result is the session's id. */
  openSession(group: string, onReply: OnReply): Cancel | undefined;
  closeSession(group: string, session: string, onReply: OnReply): Cancel | undefined;
}

/** What a protocol serves. The promises reject with a `CallError`. */
export interface Backend extends Transport {
  readonly isReady: boolean;
  status(): NodeStatus;
  metrics(): Promise<string>;
  checkpoint(group: string): Promise<number>;
  kill(group: string, member: string): void;
}
