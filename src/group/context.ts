import type { Clock, Entropy, Level } from '../base/environment.js';
import type { GroupNews } from '../base/events.js';
import type { Properties } from '../base/properties.js';
import type { Reply } from '../base/reply.js';
import type { Entry } from '../logging/entries.js';
import type { Profile, Workers } from '../replica/messages.js';
import type { Output } from '../replica/outputs.js';
import type { Traces } from './traces.js';

export type Routed = Extract<Output, { kind: 'send' | 'probe' }>;
export type OnReply = (reply: Reply) => void;

/** Where a call to another group comes from, and where its reply goes. */
export interface Origin {
  deliver(entry: Entry, onReply?: OnReply): void;
  report(level: Level, text: string): void;
}

/** What all parts of a group share. */
export interface Context {
  readonly name: string;
  readonly prelude: string;
  readonly clock: Clock;
  readonly entropy: Entropy;
  readonly workers: Workers;
  /** Undefined unless calls are traced. */
  readonly traces?: Traces | undefined;
  /** As they are in force now. */
  readonly properties: Properties;
  /** Whether `checkpointEvery` has been set, and is not merely the default. */
  readonly hasCheckpointInterval: boolean;
  /** Of the newest code that any member has reached; undefined before the first bootstrap is complete. */
  readonly profile: Profile | undefined;
  report(level: Level, text: string): void;
  /** For the service's console. */
  print(level: Level, text: string): void;
  publish(news: GroupNews): void;
  /** Carries a call or a probe to another group. */
  route(from: Origin, output: Routed): void;
}
