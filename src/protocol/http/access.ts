/** Which token a request needs. That is decided from its head alone, so a refused body is never held. */
import type { HttpHead, HttpResponse } from '../../base/network.js';
import type { Keyring, Role } from '../keyring.js';
import { NO_TOKEN, TOKEN_NAME, WRONG_TOKEN } from '../token.js';
import { isForDashboard } from './dashboard.js';
import { problem } from './output.js';
import { METADATA_HEADER, PING_PATH } from './wire.js';

const ADMIN_PATHS = /^\/admin/;
const READY_PATH = /^\/readyz\/?(?:\?|$)/;
const GIVE_ADMIN_TOKEN =
  'Send it as "Authorization: Bearer TOKEN"; a command takes --token-file or LOCKSTEP_ADMIN_TOKEN.';

function forbidden(message: string): HttpResponse {
  return problem({ code: 'forbidden', message });
}

/** It has the code `forbidden` too, which no client of any version retries. */
function unauthorized(message: string): HttpResponse {
  const response = problem({ code: 'forbidden', message }, false, 401);
  return { ...response, headers: { ...response.headers, 'www-authenticate': 'Bearer realm="lockstep"' } };
}

const REFUSALS = {
  none: unauthorized(NO_TOKEN),
  wrong: unauthorized(WRONG_TOKEN),
  noAdmin: unauthorized(`/admin needs the admin token. ${GIVE_ADMIN_TOKEN}`),
  caller: forbidden(`/admin needs the admin token, and this is a caller's. ${GIVE_ADMIN_TOKEN}`),
  closed: forbidden(
    '/admin is closed, because this node has no admin token. To open it, start the node with --admin-token-file, LOCKSTEP_ADMIN_TOKEN or the option adminToken.',
  ),
};

export interface Verdict {
  readonly refusal: HttpResponse | undefined;
  /** It may not make calls. */
  readonly isStranger: boolean;
  /** Without the node's tokens, since an app's request enters the log. An app's own Authorization stays. */
  readonly headers: HttpHead['headers'];
}

/** What load balancers and heartbeats ask. It tells nothing of the groups. */
function isOpen({ method, url }: HttpHead): boolean {
  return (method === 'GET' || method === 'HEAD') && (url === PING_PATH || READY_PATH.test(url));
}

function refusalOf(
  head: HttpHead,
  keyring: Keyring,
  role: Role | undefined,
  hasOffered: boolean,
): HttpResponse | undefined {
  if (role === 'admin' || isForDashboard(head)) return undefined;
  if (ADMIN_PATHS.test(head.url)) {
    if (!keyring.hasAdmin) return REFUSALS.closed;
    return role === 'caller' ? REFUSALS.caller : hasOffered ? REFUSALS.wrong : REFUSALS.noAdmin;
  }
  if (role === 'caller' || !keyring.guardsCalls || isOpen(head)) return undefined;
  return hasOffered ? REFUSALS.wrong : REFUSALS.none;
}

export function judge(head: HttpHead, keyring: Keyring): Verdict {
  const { [TOKEN_NAME]: own, authorization, ...others } = head.headers;
  const bearer = /^bearer +(\S+)$/i.exec(authorization ?? '')?.[1];
  const bearersRole = keyring.roleOf(bearer);
  const headers: Record<string, string | undefined> =
    bearersRole || authorization === undefined ? others : { ...others, authorization };
  let inMetadata: string | undefined;
  if (headers[METADATA_HEADER] !== undefined) {
    const metadata = new URLSearchParams(headers[METADATA_HEADER]);
    inMetadata = metadata.get(TOKEN_NAME) ?? undefined;
    metadata.delete(TOKEN_NAME);
    headers[METADATA_HEADER] = metadata.toString();
  }
  const roles = [bearersRole, keyring.roleOf(own), keyring.roleOf(inMetadata)];
  const role = roles.includes('admin') ? 'admin' : roles.find(Boolean);
  const refusal = refusalOf(head, keyring, role, (bearer ?? own ?? inMetadata) !== undefined);
  return { refusal, isStranger: keyring.guardsCalls && role === undefined, headers };
}
