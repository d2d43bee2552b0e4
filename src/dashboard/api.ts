/** The page's way to the admin routes. */
import type { Outcome } from '../base/errors.js';

const STORED_TOKEN = 'lockstep-admin-token';
const READ_TIMEOUT_MS = 4000;
const CHANGE_TIMEOUT_MS = 900_000;

export class Failure extends Error {
  constructor(
    message: string,
    /** Undefined if it was not the node that answered, or nothing did. */
    readonly status: number | undefined,
    readonly outcome: Outcome,
  ) {
    super(message);
  }

  get isRefusedEntry(): boolean {
    return this.status === 401 || this.status === 403;
  }
}

/** A browser that is told to keep no site's data throws at any use of its storage. */
function withStorage<Result>(use: (storage: Storage) => Result): Result | undefined {
  try {
    return use(sessionStorage);
  } catch {
    return undefined;
  }
}

/** It is sent in a header and never as a cookie, so no other page's request can carry it. */
let token = withStorage((storage) => storage.getItem(STORED_TOKEN)) ?? undefined;

export const hasToken = (): boolean => token !== undefined;

export function setToken(given: string | undefined, isKept = false): void {
  token = given;
  withStorage((storage) =>
    isKept && given ? storage.setItem(STORED_TOKEN, given) : storage.removeItem(STORED_TOKEN),
  );
}

interface Details {
  readonly body?: object;
  /** The change is made only if the group is still in this view. */
  readonly view?: string;
}

async function request(
  method: string,
  path: string,
  { body, view }: Details,
  timeoutMs: number,
): Promise<unknown> {
  const signal = AbortSignal.timeout(timeoutMs);
  // Authorization may be a proxy's.
  const headers = {
    ...(token && { 'lockstep-token': token }),
    ...(view !== undefined && { 'lockstep-view': view }),
    ...(body && { 'content-type': 'application/json' }),
  };
  let response: Response;
  let answer: unknown;
  try {
    response = await fetch(path, { method, headers, body: JSON.stringify(body), signal, cache: 'no-store' });
    if (response.headers.get('content-type')?.includes('json')) answer = await response.json();
  } catch {
    const cause = signal.aborted
      ? `The node has not answered in ${timeoutMs / 1000} s.`
      : 'The connection to the node failed.';
    throw new Failure(cause, undefined, 'unknown');
  }
  if (response.ok && answer !== undefined) return answer;
  const { detail, outcome } = Object(answer) as { detail?: string; outcome?: Outcome };
  if (detail !== undefined && outcome !== undefined) throw new Failure(detail, response.status, outcome);
  throw new Failure(
    `Something other than the node answered, with status ${response.status}.`,
    undefined,
    'unknown',
  );
}

/** Paths are relative to /admin/. Both reject with a `Failure`. */
export function read<Answer>(path: string): Promise<Answer> {
  return request('GET', path, {}, READ_TIMEOUT_MS) as Promise<Answer>;
}

export function change<Answer>(method: string, path: string, details: Details = {}): Promise<Answer> {
  return request(method, path, details, CHANGE_TIMEOUT_MS) as Promise<Answer>;
}

export const pathOf = (group: string): string => `groups/${encodeURIComponent(group)}`;
