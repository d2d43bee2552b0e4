/** What the commands that manage a running node share: their flags, their requests and their output. */
import { request as plainRequest } from 'node:http';
import { request as secureRequest } from 'node:https';
import { CallError, isCallErrorCode, messageOf } from '../base/errors.js';
import { counted, quote } from '../base/text.js';
import { checkedCertificates, firstToken } from '../node/access.js';
import { bad } from '../node/options.js';
import { printable } from '../node/print.js';
import { rangeFlag } from './checking.js';
import { readPem, readSecret } from './secrets.js';

const DEFAULT_URL = 'http://localhost:7400';
const READ_SECONDS = 30;
/** Longer than a node waits for a member. */
const CHANGE_SECONDS = 900;
const MAX_ANSWER_LENGTH = 64 * 1024 * 1024;

export const REMOTE_FLAGS = {
  url: { type: 'string', default: DEFAULT_URL },
  'token-file': { type: 'string' },
  ca: { type: 'string' },
  timeout: { type: 'string' },
  json: { type: 'boolean' },
} as const;

export const REMOTE_HELP = `  --url URL          the node (${DEFAULT_URL})
  --token-file FILE  its admin token (or LOCKSTEP_ADMIN_TOKEN)
  --ca FILE          the authority that signed its certificate, as PEM
  --timeout SECONDS  how long to wait for its answer (${READ_SECONDS}, or ${CHANGE_SECONDS} for a change)
  --json             print the answer, or the failure, as one line of JSON

Exits with 0 if it was done, 1 if it was not, 2 if the command is wrong, and 3 if that is unknown.`;

interface RemoteFlags {
  readonly url: string;
  readonly 'token-file'?: string;
  readonly ca?: string;
  readonly timeout?: string;
  readonly json?: boolean;
}

interface Answer {
  readonly status: number;
  readonly type: string;
  readonly text: string;
}

function valueIn({ type, text }: Answer): Record<string, unknown> | undefined {
  try {
    const value: unknown = /^application\/(?:problem\+)?json/.test(type) ? JSON.parse(text) : undefined;
    return typeof value === 'object' && value !== null ? (value as Record<string, unknown>) : undefined;
  } catch {
    return undefined;
  }
}

function adviceOn(code: string, url: URL): string {
  if (/CERT|UNABLE_TO_VERIFY/.test(code))
    return 'Its certificate was refused: give its authority with --ca, and a name that it is for in --url.';
  if (code === 'EPROTO' || code.startsWith('ERR_SSL')) return 'If it has no TLS, begin --url with http://.';
  if (code === 'ECONNRESET' && url.protocol === 'http:') return 'If it has TLS, begin --url with https://.';
  return 'Start one with `lockstep run`, or give its address with --url.';
}

/** Groups and members are named by users, so each becomes one segment whatever it holds. */
export function groupPath(...names: string[]): string {
  return ['groups', ...names.map((name) => encodeURIComponent(name.toWellFormed()))].join('/');
}

export class Remote {
  readonly asJson: boolean;
  readonly #base: string;
  readonly #seconds: number | undefined;
  readonly #token: string | undefined;
  readonly #ca: string | undefined;

  constructor({ url, 'token-file': tokenFile, ca, timeout, json }: RemoteFlags) {
    if (!/^https?:\/\/[^/?#][^?#]*$/.test(url) || !URL.canParse(url))
      throw bad(`--url takes an address like ${DEFAULT_URL}, not ${quote(url)}.`);
    this.#base = url.replace(/\/+$/, '');
    this.#seconds = rangeFlag('timeout', timeout, 1, 86_400);
    this.asJson = json === true;
    this.#token = firstToken(readSecret('token-file', tokenFile, 'LOCKSTEP_ADMIN_TOKEN'));
    // Whoever gives it expects TLS, and would otherwise send the token in the clear.
    if (ca !== undefined && !url.startsWith('https:'))
      throw bad('--ca needs a --url that begins with https://.');
    this.#ca = ca === undefined ? undefined : checkedCertificates('The file of --ca', readPem('ca', ca));
  }

  /** `path` follows /admin/, and `waitMs` is how long the node is asked to hold it. Rejects with a `CallError`. */
  async ask<Value>(method: string, path: string, body?: object, waitMs = 0): Promise<Value> {
    const answer = await this.#exchange(method, path, body, waitMs);
    const value = valueIn(answer);
    if (answer.status === 200 && value) return value as Value;
    if (isCallErrorCode(value?.code)) throw new CallError(value.code, String(value.detail));
    throw new CallError(
      'interrupted',
      `${this.#base} seems not to be a Lockstep node. It answered with status ${answer.status}: ${quote(answer.text)}.`,
      { outcome: method === 'GET' ? 'not-executed' : 'unknown' },
    );
  }

  print(value: object, words: string): void {
    console.log('%s', printable(this.asJson ? JSON.stringify(value) : words));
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
      else console.error('%s', printable(`lockstep: ${detail}`));
      return outcome === 'unknown' ? 3 : 1;
    }
  }

  #exchange(method: string, path: string, body: object | undefined, waitMs: number): Promise<Answer> {
    const seconds = this.#seconds ?? (method === 'GET' ? READ_SECONDS : CHANGE_SECONDS);
    const url = new URL(this.#base);
    return new Promise((resolve, reject) => {
      let isConnected = false;
      const signal = AbortSignal.timeout(1000 * seconds + waitMs);
      const fail = (error: NodeJS.ErrnoException): void => {
        const cause = signal.aborted
          ? `silent for ${counted(seconds, 'second')}`
          : (error.code ?? messageOf(error));
        const advice = adviceOn(error.code ?? '', url);
        const doubt = 'The change may or may not be made: see `lockstep group show`.';
        reject(
          isConnected && method !== 'GET'
            ? new CallError('interrupted', `No answer came from ${this.#base} (${cause}). ${doubt}`)
            : new CallError('unavailable', `No node answers at ${this.#base} (${cause}). ${advice}`),
        );
      };
      const isSecure = url.protocol === 'https:';
      const headers = {
        ...(body && { 'content-type': 'application/json' }),
        ...(this.#token !== undefined && { authorization: `Bearer ${this.#token}` }),
      };
      const options = {
        ...{ method, signal, agent: false, headers, ca: this.#ca },
        // Not through `URL`, which would take a member called ".." for a step up, to its group.
        path: `${url.pathname.replace(/\/$/, '')}/admin/${path}`,
      };
      const request = (isSecure ? secureRequest : plainRequest)(url, options, (response) => {
        let text = '';
        response.setEncoding('utf8').on('data', (chunk: string) => {
          if ((text += chunk).length > MAX_ANSWER_LENGTH)
            request.destroy(new Error('the answer is too long'));
        });
        response.on('error', fail).on('end', () => {
          resolve({ status: response.statusCode ?? 0, type: response.headers['content-type'] ?? '', text });
        });
      });
      request.on('socket', (socket) =>
        socket.on(isSecure ? 'secureConnect' : 'connect', () => (isConnected = true)),
      );
      request.on('error', fail).end(body && JSON.stringify(body));
    });
  }
}
