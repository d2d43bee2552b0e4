/** What a protocol implements. docs/protocols.md is its manual. */
import { badOption } from '../base/bad-option.js';
import type { Cancel } from '../base/environment.js';
import { LockstepError, messageOf } from '../base/errors.js';
import type { Listener } from '../base/network.js';
import { listOf, quote } from '../base/text.js';
import type { Call, OnReply } from './backend.js';

/** Takes calls. Each gets at most one reply, perhaps before `call` returns. Cancelling stops the waiting, not the call. */
export interface Endpoint {
  call(call: Call, onReply: OnReply): Cancel | undefined;
}

/** A client's way to one address. It takes calls at once, while it is still connecting. */
export interface Connection extends Endpoint {
  /** It finds a silent peer by itself. Otherwise the client sends calls of `:ping` through it. */
  readonly hasHeartbeat?: boolean;
  /** Frees it. The client answers the calls that are still open. */
  close(): void;
}

export interface ConnectionContext {
  readonly heartbeatMs: number;
  /** Says that the connection is of no more use. The client closes it, and retries its open calls on another. */
  readonly broken: (reason: string) => void;
}

/** Carries calls one way and replies the other. It needs only the side on which it is used. */
export interface Protocol {
  /** The schemes of its addresses, such as `['tcp']`. */
  readonly schemes: readonly string[];
  /** Throws if it has no use for this address. It is asked before a node starts, and by `connect()`. */
  check?(address: URL, side: 'accept' | 'connect'): void;
  /** Listens, and hands each call that comes to the node, which checks it. */
  accept?(address: URL, node: Endpoint): Promise<Listener>;
  connect?(address: URL, context: ConnectionContext): Connection;
}

// What is no call of a service's method travels as one all the same, so that a protocol has one thing to carry.
/** The result is the session's id. */
export const OPEN_SESSION = ':open-session';
/** The argument is the session's id. */
export const CLOSE_SESSION = ':close-session';
/** Carries a call or a probe from a group of another domain. See domains/wire.ts, which checks its arguments. */
export const DELIVER = ':deliver';
/** The result is the id of the node's data. */
export const PING = ':ping';
export const PING_CALL: Call = { group: '', method: PING, args: '[]', identity: { kind: 'none' } };
export const OTHER_DATA = 'serves other data than the node that this client first reached';

export function schemeOf(address: URL): string {
  return address.protocol.slice(0, -1);
}

/** For messages: with no credentials, and no slash at its end. */
export function shownAddress(address: URL | string): string {
  return Object.assign(new URL(address), { username: '', password: '' }).href.replace(/\/+$/, '');
}

export function protocolsOf(given: unknown = []): readonly Protocol[] {
  const isProtocol = (each: unknown): each is Protocol => {
    const { schemes, check, accept, connect } = Object(each) as Record<string, unknown>;
    return (
      Array.isArray(schemes) &&
      schemes.length > 0 &&
      schemes.every((scheme) => typeof scheme === 'string' && /^[a-z][a-z\d+.-]*$/.test(scheme)) &&
      [accept, connect].some((side) => side !== undefined) &&
      [check, accept, connect].every((side) => side === undefined || typeof side === 'function')
    );
  };
  if (Array.isArray(given) && given.every(isProtocol)) return [...given];
  throw badOption(
    "protocols must be a list of objects like { schemes: ['lines'], accept() {…}, connect() {…} }, with schemes in lower case.",
  );
}

export interface Resolved<Side extends 'accept' | 'connect'> {
  readonly address: URL;
  readonly protocol: Protocol & Required<Pick<Protocol, Side>>;
}

/** An address, and the first of these protocols that has its scheme and this side. */
export function resolveAddress<Side extends 'accept' | 'connect'>(
  given: unknown,
  protocols: readonly Protocol[],
  side: Side,
): Resolved<Side> {
  const text = String(given);
  const able = protocols.filter((each): each is Resolved<Side>['protocol'] => each[side] !== undefined);
  const address = /^[^:]+:\//.test(text) && URL.canParse(text) ? new URL(text) : undefined;
  const protocol = address && able.find(({ schemes }) => schemes.includes(schemeOf(address)));
  if (address === undefined || protocol === undefined) {
    const schemes = listOf([...new Set(able.flatMap((each) => each.schemes))]);
    throw badOption(
      `${quote(text)} is not an address like http://localhost:7400. The schemes are: ${schemes}.`,
    );
  }
  try {
    protocol.check?.(new URL(address), side);
  } catch (error) {
    throw error instanceof LockstepError
      ? error
      : badOption(`${quote(text)} can't be used: ${messageOf(error)}`);
  }
  return { address, protocol };
}
