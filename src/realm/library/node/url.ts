import { coded } from '../errors.js';
import { URL } from '../web/url.js';
import { resolve } from './path.js';

export { URLSearchParams } from '../web/search-params.js';
export { URL };

export function fileURLToPath(input: unknown): string {
  const { protocol, hostname, pathname } = new URL(input);
  if (protocol !== 'file:')
    throw coded(TypeError, 'ERR_INVALID_URL_SCHEME', 'The URL must be of scheme file');
  if (hostname !== '')
    throw coded(TypeError, 'ERR_INVALID_FILE_URL_HOST', 'File URL host must be "localhost" or empty');
  if (/%2f/i.test(pathname))
    throw coded(
      TypeError,
      'ERR_INVALID_FILE_URL_PATH',
      'File URL path must not include encoded / characters',
    );
  return decodeURIComponent(pathname);
}

export function pathToFileURL(path: string): URL {
  const whole = resolve(path).replace(/(?<=.)$/, path.endsWith('/') ? '/' : '');
  return new URL(`file://${whole.replace(/[%\\?#\s]/g, encodeURIComponent)}`);
}

export function domainToASCII(domain: string): string {
  return URL.parse(`ws://${domain}`)?.hostname ?? '';
}
