/** What the commands that manage a running node share: their flags, their requests and their output. */
import { badOption } from '../base/bad-option.js';
import { CallError } from '../base/errors.js';
import type { NodeStatus } from '../base/status.js';
import { didYouMean } from '../base/suggest.js';
import { listOf, quote } from '../base/text.js';
import { checkedCertificates, firstToken } from '../node/access.js';
import { note, rangeFlag, say } from './command.js';
import { exchange, type Peer } from './exchange.js';
import { pemIn, readSecret } from './secrets.js';

const DEFAULT_URL = 'http://localhost:7400';
const READ_SECONDS = 30;
/** Longer than a node waits for a member. */
const CHANGE_SECONDS = 900;
const MAX_SECONDS = 86_400;

export const REMOTE_FLAGS = {
  url: { type: 'string' },
  'token-file': { type: 'string' },
  ca: { type: 'string' },
  timeout: { type: 'string' },
  json: { type: 'boolean' },
} as const;

export const URL_HELP = `  --url URL          the node (LOCKSTEP_URL, or ${DEFAULT_URL})
  --ca FILE          the authority that signed its certificate, as PEM`;

export const REMOTE_FLAGS_HELP = `${URL_HELP}
  --token-file FILE  its admin token (or LOCKSTEP_ADMIN_TOKEN)
  --timeout SECONDS  how long to wait for its answer (${READ_SECONDS}, or ${CHANGE_SECONDS} for a change)
  --json             print the answer, or the failure, as one line of JSON`;

export const REMOTE_HELP = `${REMOTE_FLAGS_HELP}

Exits with 0 if it was done, 1 if it was not, 2 if the command is wrong, and 3 if that is unknown.`;

interface RemoteFlags {
  readonly url?: string;
  readonly 'token-file'?: string;
  readonly ca?: string;
  readonly timeout?: string;
  readonly json?: boolean;
}

/** `variables` are where a token is looked for, in order, if no file is given. */
export function peerOf(
  { url: flag, 'token-file': tokenFile, ca }: RemoteFlags,
  ...variables: string[]
): Peer {
  // An empty variable is refused with the rest: a script that has lost its address must not act on another node.
  const url = flag ?? process.env.LOCKSTEP_URL?.trim() ?? DEFAULT_URL;
  if (!/^https?:\/\/[^/?#][^?#]*$/.test(url) || !URL.canParse(url))
    throw badOption(
      `${flag === undefined ? 'LOCKSTEP_URL' : '--url'} takes an address like ${DEFAULT_URL}, not ${quote(url.replace(/^(\w+:\/\/)?.*@/, '$1'))}.`,
    );
  const login = /\/\/([^/]*@)?/.exec(url)?.[1] ?? '';
  let secret: string | undefined;
  for (const variable of variables) secret ??= readSecret('token-file', tokenFile, variable);
  // Whoever gives it expects TLS, and would otherwise send the token in the clear.
  if (ca !== undefined && !url.startsWith('https:'))
    throw badOption('--ca needs a --url that begins with https://.');
  return {
    base: url.replace(login, '').replace(/\/+$/, ''),
    login,
    token: firstToken(secret),
    ca: ca === undefined ? undefined : checkedCertificates('The file of --ca', pemIn('--ca', ca)),
  };
}

export function secondsOf({ timeout }: RemoteFlags): number | undefined {
  return rangeFlag('timeout', timeout, 1, MAX_SECONDS);
}

/** Names come from users, so each becomes one segment whatever it holds. A node has its groups' names in NFC. */
export function pathOf(route: string, group: string, ...names: string[]): string {
  return [
    route,
    ...[group.normalize(), ...names].map((name) => encodeURIComponent(name.toWellFormed())),
  ].join('/');
}

export function groupPath(group: string, ...names: string[]): string {
  return pathOf('groups', group, ...names);
}

export function noSuchGroup(name: string, known: readonly string[]): CallError {
  return new CallError(
    'unknown-group',
    `There is no group ${quote(name)}.${didYouMean(name, known)} The groups are: ${listOf(known)}.`,
  );
}

export class Remote {
  readonly asJson: boolean;
  readonly #peer: Peer;
  readonly #seconds: number | undefined;

  constructor(flags: RemoteFlags) {
    this.#peer = peerOf(flags, 'LOCKSTEP_ADMIN_TOKEN');
    this.#seconds = secondsOf(flags);
    this.asJson = flags.json === true;
  }

  /** `path` follows /admin/, and `waitMs` is how long the node is asked to hold it. Rejects with a `CallError`. */
  async ask<Value>(method: string, path: string, body?: object, waitMs = 0): Promise<Value> {
    const seconds = this.#seconds ?? (method === 'GET' ? READ_SECONDS : CHANGE_SECONDS);
    return (await exchange(this.#peer, {
      ...{ method, path: `admin/${path}`, seconds },
      ...(body && { headers: { 'content-type': 'application/json' }, body: JSON.stringify(body) }),
      signal: AbortSignal.timeout(1000 * seconds + waitMs),
      accepts: (value) => typeof value === 'object' && value !== null,
      doubt: ' The change may or may not be made: see `lockstep group show`.',
    })) as Value;
  }

  async status(): Promise<NodeStatus> {
    const status = await this.ask<Partial<NodeStatus>>('GET', 'status');
    if (status.groups) return status as NodeStatus;
    throw new CallError(
      'unavailable',
      `${this.#peer.base} seems not to be a Lockstep node: its status has no groups.`,
    );
  }

  print(value: object, words: string): void {
    say(this.asJson ? JSON.stringify(value) : words);
  }

  /** Resolves to the exit code. */
  async attempt(work: () => Promise<void>): Promise<number> {
    try {
      await work();
      return 0;
    } catch (error) {
      if (!(error instanceof CallError)) throw error;
      const { code, outcome, message: detail } = error;
      if (this.asJson) this.print({ code, outcome, detail }, '');
      else note(detail);
      return outcome === 'unknown' ? 3 : 1;
    }
  }
}
