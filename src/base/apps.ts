/**
 * An HTTP request as a call, and its response as that call's result. Logs hold these shapes, so a change to them needs
 * a new name for the method.
 */

export const FETCH_METHOD = ':fetch';

export const MAX_RESPONSE_BYTES = 4 * 1024 * 1024;
/** Escapes can make text six times as long, and it has to fit in a result. */
const MAX_TEXT_BYTES = 1024 * 1024;

const CREDENTIAL = /auth|cookie|key|password|secret|session|token/;

/** Text stands for its UTF-8. */
export type Content = string | Uint8Array | null;

/** Names are in lower case. */
export type HeaderList = readonly (readonly [name: string, value: string])[];

/** `target` is the path and query that the app sees. */
export type AppRequest = readonly [method: string, target: string, headers: HeaderList, body: Content];

export interface AppResponse {
  readonly status: number;
  readonly headers: HeaderList;
  readonly body: Content;
}

/** `decode` has to throw on bytes that are not UTF-8, and keep a byte-order mark. */
export function contentOf(bytes: Uint8Array, decode: (bytes: Uint8Array) => string): Content {
  try {
    return bytes.length > MAX_TEXT_BYTES ? bytes : decode(bytes);
  } catch {
    return bytes;
  }
}

/**
 * What a retry has to repeat, as text. Headers such as Date differ between attempts. Credentials count, or a key alone
 * would fetch another user's response, past the app's own checks.
 */
export function essenceOf(args: string): string {
  try {
    const [method, target, headers, body] = JSON.parse(args.replace(/^~/, '')) as AppRequest;
    const credentials = headers.filter(([name]) => CREDENTIAL.test(name) && name !== 'idempotency-key');
    credentials.sort(([a], [b]) => Number(a > b) - Number(a < b));
    return JSON.stringify([method, target, credentials, body]);
  } catch {
    // They are no request, as the call's reply will say.
    return args;
  }
}
