/** What tells a retry from a new call. */
export type Identity =
  | { readonly kind: 'none' }
  | { readonly kind: 'key'; readonly key: string }
  | {
      readonly kind: 'session';
      readonly session: string;
      readonly sequence: number;
      /** The client will not ask again for any sequence number below this. */
      readonly floor: number;
    };

/** A call from another group. */
export interface GroupIdentity {
  readonly kind: 'group';
  /** The calling group's `Genesis.id`. */
  readonly group: string;
  /** Rises with each call that it makes. */
  readonly call: number;
  /** Its previous call to this group, if that was unanswered, or else 0. It must have arrived first. */
  readonly after: number;
  /** Earlier calls whose replies it now has. */
  readonly acknowledged: readonly number[];
  /** Empty if no thread waits for the reply. */
  readonly ancestry: readonly string[];
}

export const MAX_KEY_LENGTH = 255;

/** Why this can't be an idempotency key, if it can't. */
export function faultInKey(key: unknown): string | undefined {
  if (typeof key === 'string' && key.length <= MAX_KEY_LENGTH && /^[\x20-\x7e]+$/.test(key)) return undefined;
  return `An idempotency key is 1 to ${MAX_KEY_LENGTH} printable ASCII characters. A UUID will do.`;
}

/** A group's id is its name, a slash and random digits: a group made again under the same name is another. */
export function groupNameOf(id: string): string {
  return id.slice(0, id.lastIndexOf('/'));
}

/** Which of the members' replies a caller waits for. */
export const REPLIES = ['first', 'majority', 'all'] as const;
export type Replies = (typeof REPLIES)[number];

/** What a caller asks for beyond the call itself. None of it enters the log. */
export interface Wishes {
  readonly replies?: Replies;
  /** A read may be answered from a replica that is behind. */
  readonly stale?: boolean;
}

/** The id of a caller that has no log, and so never sends a call again: a stateless member, or the bootstrap of an upgrade. */
export function passingId(name: string, digits: string): string {
  return `${name}/~${digits}`;
}

export function isPassing(id: string): boolean {
  return id.includes('/~');
}
