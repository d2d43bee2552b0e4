import type { Cancel } from '../base/environment.js';
import type { EventFilter, GroupEvent } from '../base/events.js';
import type { Identity, Wishes } from '../base/identity.js';
import type { Layer, LayerChanges } from '../base/properties.js';
import type { Reply } from '../base/reply.js';
import type { GroupProperties, NodeStatus, Upgraded } from '../base/status.js';
import type { Inspection, Overview } from '../base/watching.js';
import type { Parcel } from './domains/wire.js';
import type { Metadata } from './metadata.js';

export type OnReply = (reply: Reply) => void;

export interface Call {
  readonly group: string;
  readonly method: string;
  /** As `encodeArguments` gives them. */
  readonly args: string;
  readonly identity: Identity;
  readonly wishes?: Wishes;
  readonly metadata?: Metadata;
  /** From a client with several addresses: a node whose data has another id refuses the call. */
  readonly dataId?: string;
}

/**
 * A way to reach groups: a node itself, or a connection to one. Each request gets one reply, perhaps before the
 * method returns. Cancelling stops the waiting, not the call.
 */
export interface Transport {
  call(call: Call, onReply: OnReply): Cancel | undefined;
  /** The result is the session's id. */
  openSession(group: string, onReply: OnReply, metadata?: Metadata): Cancel | undefined;
  closeSession(group: string, session: string, onReply: OnReply, metadata?: Metadata): Cancel | undefined;
}

export interface GroupCreation {
  /** By default the group is named after its file. */
  readonly name?: string;
  readonly properties?: Layer;
}

export interface MemberOptions {
  /** The member that gives the new one its state. By default it is the stored checkpoint, or the least busy member. */
  readonly donor?: string;
}

/** Manages a node's groups. Each method fails with a `CallError`. */
export interface Admin {
  status(): NodeStatus;
  /** Resolves to the checkpoint's position once it is durable. */
  checkpoint(group: string): Promise<number>;
  /** Ends a member as a crash would. */
  kill(group: string, member: string): void;
  properties(group: string): GroupProperties;
  /** Sets properties, such as the style, at one position of the log. A null unsets one. */
  configure(group: string, changes: LayerChanges): Promise<GroupProperties>;
  /** Resolves to the new member's id once it is live. */
  addMember(group: string, options?: MemberOptions): Promise<string>;
  removeMember(group: string, member: string): Promise<void>;
  /** Replaces a member by a new one, which is live before the old one goes. Resolves to its id. */
  migrateMember(group: string, member: string, options?: MemberOptions): Promise<string>;
  /** Resolves once the member has caught up and taken over. */
  setPrimary(group: string, member: string): Promise<void>;
  /** Switches the group to the code in this file. If that fails, the old code goes on. */
  upgrade(group: string, file: string | URL): Promise<Upgraded>;
  /** Resolves to its name once it serves. It runs again at each start of the node, until it is deleted. */
  createGroup(file: string | URL, options?: GroupCreation): Promise<string>;
  /** Stops the group, and deletes its data. */
  deleteGroup(group: string): Promise<void>;
  /** Hears of each event from now on, until the function that it returns is called. */
  subscribe(listener: (event: GroupEvent) => unknown, filter?: EventFilter): Cancel;
  /** Those of the newest 1,000 events whose ids are above `after`. */
  events(after?: number, filter?: EventFilter): GroupEvent[];
}

/** What a protocol serves. */
export interface Backend extends Transport, Admin {
  readonly isReady: boolean;
  /** The `view` of a group's status, which is cheaper to get this way. */
  viewOf(group: string): string | undefined;
  metrics(): Promise<string>;
  /** The status, with the recent traffic of the group that is named. */
  overview(group: string | undefined): Overview;
  /** It asks a member, but does not wait for one that hangs. */
  inspect(group: string): Promise<Inspection>;
  /** In a cluster: resolves once the status is as fresh as the nodes that answer can make it. */
  refresh?(): Promise<void>;
  /** In a cluster: writes all groups to a new data folder on this node's host. Resolves to the position of each. */
  exportTo?(folder: string): Promise<Record<string, number>>;
}

/** A backend that the groups of other domains can reach. */
export interface Recipient {
  /** One attempt to give a group what another has sent. A probe has no `onReply`. */
  deliver(group: string, parcel: Parcel, onReply?: OnReply): Cancel | undefined;
}

/** Only these methods of a backend, which may be another from one call to the next. */
export function adminOf(backend: () => Admin): Admin {
  return {
    status: () => backend().status(),
    checkpoint: (group) => backend().checkpoint(group),
    kill: (group, member) => backend().kill(group, member),
    properties: (group) => backend().properties(group),
    configure: (group, changes) => backend().configure(group, changes),
    addMember: (group, options) => backend().addMember(group, options),
    removeMember: (group, member) => backend().removeMember(group, member),
    migrateMember: (group, member, options) => backend().migrateMember(group, member, options),
    setPrimary: (group, member) => backend().setPrimary(group, member),
    upgrade: (group, file) => backend().upgrade(group, file),
    createGroup: (file, options) => backend().createGroup(file, options),
    deleteGroup: (group) => backend().deleteGroup(group),
    subscribe: (listener, filter) => backend().subscribe(listener, filter),
    events: (after, filter) => backend().events(after, filter),
  };
}
