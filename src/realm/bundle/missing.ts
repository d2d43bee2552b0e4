import { readdirSync } from 'node:fs';
import { basename, dirname, join, resolve, sep } from 'node:path';
import { nearest, suggestion } from '../../base/suggest.js';
import { SCRIPT } from './files.js';

function namesIn(folder: string): string[] {
  try {
    return readdirSync(folder).sort();
  } catch {
    return [];
  }
}

/** The name in `names` that stands for `given`, whose ending may be left out, or be that of the compiled file. */
function likeliest(given: string, names: readonly string[]): string | undefined {
  const stem = (name: string): string => name.replace(SCRIPT, '');
  const scripts = names.filter((name) => SCRIPT.test(name));
  const found = nearest(stem(given), scripts.map(stem));
  const same = names.find((name) => name.normalize().toLowerCase() === given.normalize().toLowerCase());
  // Notepad adds .txt, and Explorer hides it.
  return (
    same ??
    names.find((name) => name === `${given}.txt`) ??
    scripts.find((name) => stem(name) === found) ??
    (SCRIPT.test(given) ? undefined : nearest(given, names))
  );
}

/**
 * " Did you mean PATH?" for a path that leads nowhere from `from`, or nothing. Besides slips, it finds what Windows and
 * macOS take for the same name: another case, other slashes, and accents that are encoded differently.
 */
export function didYouMeanFile(given: string, from = '.'): string {
  const mended = (path: string): string | undefined => {
    const [parent, name] = [dirname(path), basename(path)];
    if (parent === path || name === '..') return path;
    const folder = mended(parent);
    if (folder === undefined) return undefined;
    const names = namesIn(resolve(from, folder));
    const found = names.includes(name) ? name : likeliest(name, names);
    return found && join(folder, found);
  };
  const found = mended(given.replaceAll('\\', '/'))?.replaceAll(sep, '/');
  if (found === undefined) return '';
  const meant = /^\.[\\/]/.test(given) ? `./${found}` : found;
  return meant === given ? '' : suggestion(given, meant);
}
