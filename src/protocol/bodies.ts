/** The body of an app's request or response, as bytes and as a call carries it. */
import { type Content, contentOf } from '../base/apps.js';

const UTF8 = new TextDecoder('utf-8', { fatal: true, ignoreBOM: true });

export function packBody(bytes: Uint8Array): Content {
  return bytes.length === 0 ? null : contentOf(bytes, () => UTF8.decode(bytes));
}

export function unpackBody(body: Content): Uint8Array | null {
  return typeof body === 'string' ? new TextEncoder().encode(body) : body;
}
