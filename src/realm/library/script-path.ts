/** Service code sees all its modules as lying in this folder. */
export const SERVICE_FOLDER = '/service';

/** One spelling for a script's path or `file:` URL, as service code has worked it out. It runs on both sides of the realm's edge. */
export function virtualPathOf(name: string): string {
  const path = name.startsWith('file://') ? decodeURIComponent(name.slice(7).replace(/[?#].*/, '')) : name;
  const parts: string[] = [];
  for (const part of (path.startsWith('/') ? path : `${SERVICE_FOLDER}/${path}`).split('/')) {
    if (part === '..') parts.pop();
    else if (part !== '' && part !== '.') parts.push(part);
  }
  return `/${parts.join('/')}`;
}
