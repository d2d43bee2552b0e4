/** One request to a node, and what its failure says of the outcome. */
import { request as plainRequest } from 'node:http';
import { request as secureRequest } from 'node:https';
import { CallError, type CallErrorCode, isCallErrorCode, messageOf } from '../base/errors.js';
import { counted, quote } from '../base/text.js';

const MAX_ANSWER_LENGTH = 64 * 1024 * 1024;
const GATEWAY_FAILURES = [502, 503, 504];

export interface Peer {
  /** With no slash at its end. Messages show it. */
  readonly base: string;
  /** `USER:PASSWORD@`, for a proxy, if the address had it. */
  readonly login: string;
  readonly token: string | undefined;
  readonly ca: string | undefined;
}

export interface Request {
  readonly method: string;
  /** It follows the base and a slash. */
  readonly path: string;
  readonly headers?: Readonly<Record<string, string>>;
  readonly body?: string;
  readonly signal: AbortSignal;
  /** After how long `signal` gives up, for the message. */
  readonly seconds: number;
  /** Whether a node would give this answer. */
  readonly accepts?: (value: unknown) => boolean;
  /** Ends the message for a request that may have arrived, and was not answered. */
  readonly doubt?: string;
}

interface Answer {
  readonly status: number;
  readonly type: string;
  readonly text: string;
}

function valueIn({ type, text }: Answer): unknown {
  try {
    return /^application\/(?:problem\+)?json/.test(type) ? JSON.parse(text) : undefined;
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

/** For an answer that does not tell what became of the request. */
function unusable(code: CallErrorCode, message: string, method: string): CallError {
  return new CallError(code, message, { outcome: method === 'GET' ? 'not-executed' : 'unknown' });
}

function send({ base, login, token, ca }: Peer, given: Request): Promise<Answer> {
  const { method, path, body, signal, seconds, doubt = '' } = given;
  const url = new URL(base.replace('//', () => `//${login}`));
  return new Promise((resolve, reject) => {
    let isConnected = false;
    const fail = (error: NodeJS.ErrnoException): void => {
      const cause = signal.aborted
        ? `silent for ${counted(seconds, 'second')}`
        : (error.code ?? messageOf(error));
      reject(
        isConnected && method !== 'GET'
          ? new CallError('interrupted', `No answer came from ${base} (${cause}).${doubt}`)
          : new CallError(
              'unavailable',
              `No node answers at ${base} (${cause}). ${adviceOn(error.code ?? '', url)}`,
            ),
      );
    };
    const isSecure = url.protocol === 'https:';
    const headers = { ...given.headers, ...(token !== undefined && { authorization: `Bearer ${token}` }) };
    const options = {
      ...{ method, signal, agent: false, headers, ca },
      // Not through `URL`, which would take a member called ".." for a step up, to its group.
      path: `${url.pathname.replace(/\/$/, '')}/${path}`,
    };
    const request = (isSecure ? secureRequest : plainRequest)(url, options, (response) => {
      let text = '';
      response.setEncoding('utf8').on('data', (chunk: string) => {
        if ((text += chunk).length <= MAX_ANSWER_LENGTH) return;
        const message = `The answer from ${base} is longer than the ${MAX_ANSWER_LENGTH} characters that a command takes.`;
        reject(unusable('too-large', message, method));
        request.destroy();
      });
      response.on('error', fail).on('end', () => {
        resolve({ status: response.statusCode ?? 0, type: response.headers['content-type'] ?? '', text });
      });
    });
    request.on('socket', (socket) =>
      socket.on(isSecure ? 'secureConnect' : 'connect', () => (isConnected = true)),
    );
    request.on('error', fail).end(body);
  });
}

/** Resolves to the answer's JSON. Rejects with a `CallError`, whose `cause` is what a service threw. */
export async function exchange(peer: Peer, request: Request): Promise<unknown> {
  const answer = await send(peer, request);
  const value = valueIn(answer);
  if (answer.status === 200 && value !== undefined && request.accepts?.(value) !== false) return value;
  const { code, detail, error } = Object(value) as Record<string, unknown>;
  if (isCallErrorCode(code)) throw new CallError(code, String(detail), { cause: error });
  if (request.method === 'GET' && GATEWAY_FAILURES.includes(answer.status))
    throw new CallError(
      'unavailable',
      `No node answers behind the proxy at ${peer.base} (status ${answer.status}).`,
    );
  throw unusable(
    'interrupted',
    `${peer.base} seems not to be a Lockstep node. It answered with status ${answer.status}: ${quote(answer.text)}.`,
    request.method,
  );
}
