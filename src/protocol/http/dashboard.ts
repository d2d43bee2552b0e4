/**
 * The dashboard's files. They are the same at every node and tell nothing of this one, so they need no token, which a browser
 * could not send for them. The page asks for the admin token, and sends it to the admin routes as any client does.
 */
import type { HttpHead, HttpResponse } from '../../base/network.js';
import { headersFor } from './output.js';

/** Reads one of them by its name. */
export type DashboardFiles = (name: string) => Promise<Uint8Array>;

const FILES = new Map([
  ['/admin/', { name: 'index.html', type: 'text/html; charset=utf-8' }],
  ['/admin/dashboard.js', { name: 'dashboard.js', type: 'text/javascript; charset=utf-8' }],
  ['/admin/dashboard.css', { name: 'dashboard.css', type: 'text/css; charset=utf-8' }],
  ['/admin/icon.svg', { name: 'icon.svg', type: 'image/svg+xml' }],
]);

const POLICY = [
  "default-src 'none'",
  ...['script-src', 'style-src', 'img-src', 'connect-src'].map((kind) => `${kind} 'self'`),
  ...['base-uri', 'form-action', 'frame-ancestors', 'trusted-types'].map((kind) => `${kind} 'none'`),
  // With no trusted type allowed, the browser turns no text into markup.
  "require-trusted-types-for 'script'",
];

const HEADERS = {
  'content-security-policy': POLICY.join('; '),
  'x-frame-options': 'DENY',
  // An app's page has the same origin, and could otherwise open the dashboard and reach into it.
  'cross-origin-opener-policy': 'noopener-allow-popups',
  'cross-origin-resource-policy': 'same-origin',
  'referrer-policy': 'same-origin',
  'cache-control': 'no-cache',
};

const pathOf = (url: string): string => url.replace(/\?.*/s, '');

export function isForDashboard({ method, url, headers }: HttpHead): boolean {
  if (method !== 'GET' && method !== 'HEAD') return false;
  const path = pathOf(url);
  return (
    FILES.has(path) || path === '/admin' || (path === '/' && headers.accept?.includes('text/html') === true)
  );
}

/** Its addresses are all relative, so a proxy may serve the node under a path. */
export async function dashboardResponse({ url }: HttpHead, read: DashboardFiles): Promise<HttpResponse> {
  const file = FILES.get(pathOf(url));
  if (file === undefined) return { status: 302, headers: { location: 'admin/' }, body: '' };
  return { status: 200, headers: { ...headersFor(file.type), ...HEADERS }, body: await read(file.name) };
}
