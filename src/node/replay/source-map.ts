/**
 * Gives stored code a source map for a debugger. A source that is still on disk as it was is named by its file, so that
 * an editor's breakpoints bind. Any other gets a name of its own, since the file's lines would be the wrong ones.
 */
import { existsSync, readdirSync, readFileSync, realpathSync } from 'node:fs';
import { dirname, join, resolve } from 'node:path';
import { pathToFileURL } from 'node:url';
import { LockstepError } from '../../base/errors.js';
import { listOf } from '../../base/text.js';
import { buildBundle } from '../../realm/bundle/build.js';
import type { Bundle } from '../../realm/bundle/bundle.js';
import { decode } from '../../realm/bundle/sources.js';

const MAX_FOLDERS = 2000;

type Sources = NonNullable<Bundle['sources']>;

/** Each code has a name of its own, or a breakpoint in one would bind to the same line of every other. */
export function scriptUrlOf(group: string, { id }: Bundle): string {
  return `lockstep://replay/${encodeURIComponent(group)}/${id.slice(0, 8)}.js`;
}

/** What can't be read is not the source. */
function orNothing<Result>(read: () => Result): Result | undefined {
  try {
    return read();
  } catch {
    return undefined;
  }
}

function isUnchanged(path: string, text: string | undefined): boolean {
  return (
    text !== undefined && orNothing(() => decode(readFileSync(path), false).replace(/\r\n?/g, '\n')) === text
  );
}

/** The folders at or below `root` that have a file of this name, nearest first. */
function foldersWith(name: string, root: string): string[] {
  const folders = [orNothing(() => realpathSync(root)) ?? root];
  for (const folder of folders) {
    for (const child of orNothing(() => readdirSync(folder, { withFileTypes: true })) ?? []) {
      const isOwn = child.isDirectory() && !/^(\.|node_modules$)/.test(child.name);
      if (isOwn && folders.length < MAX_FOLDERS) folders.push(join(folder, child.name));
    }
  }
  return folders.filter((folder) => existsSync(join(folder, name)));
}

/** Code that was stored without its sources gets them from files that still build to the same id. */
async function recover({ entry, id }: Bundle, folders: readonly string[]): Promise<Sources | undefined> {
  for (const folder of folders) {
    try {
      const built = await buildBundle(join(folder, entry));
      if (built.id === id) return built.sources;
    } catch (error) {
      if (!(error instanceof LockstepError)) throw error;
    }
  }
  return undefined;
}

function packageFile(folder: string, name: string): string | undefined {
  if (existsSync(join(folder, name))) return join(folder, name);
  return dirname(folder) === folder ? undefined : packageFile(dirname(folder), name);
}

/** Only comments are added, at the end, so the code runs as it did and its stacks read the same. */
export async function debuggable(
  bundle: Bundle,
  group: string,
  root: string | undefined,
  warn: (text: string) => void,
): Promise<Bundle> {
  const { entry, id } = bundle;
  const url = scriptUrlOf(group, bundle);
  const named = `${bundle.code}\n//# sourceURL=${url}`;
  const folders = foldersWith(entry, root ?? '.');
  const texts = bundle.sources ?? (await recover(bundle, folders));
  if (texts === undefined) {
    warn(
      `Code ${id.slice(0, 8)} was stored without its sources, and no ${entry} here builds to it. The debugger shows it as JavaScript, in ${url}.`,
    );
    return { ...bundle, code: named };
  }
  const folder = folders.find((each) => isUnchanged(join(each, entry), texts[entry])) ?? folders[0];
  const map = JSON.parse(bundle.map) as { sources: string[] };
  const textOf = (name: string): string | undefined => (Object.hasOwn(texts, name) ? texts[name] : undefined);
  const fileOf = (name: string): string | undefined => {
    if (folder === undefined) return undefined;
    if (name.startsWith('node_modules/')) return packageFile(folder, name);
    return isUnchanged(resolve(folder, name), textOf(name)) ? resolve(folder, name) : undefined;
  };
  const [files, recorded] = [map.sources.map(fileOf), url.replace(/\.js$/, '/')];
  const changed = map.sources.filter(
    (name, index) => textOf(name) !== undefined && files[index] === undefined,
  );
  if (changed.length > 0)
    warn(
      `Not found here as recorded: ${listOf(changed)}. The debugger shows the recorded text under ${recorded}.`,
    );
  const whole = {
    ...map,
    sources: map.sources.map((name, index) => {
      const file = files[index];
      return file ? pathToFileURL(file).href : recorded + encodeURI(name.replaceAll('../', '_/'));
    }),
    sourcesContent: map.sources.map((name) => textOf(name) ?? null),
    ignoreList: map.sources.flatMap((name, index) => (textOf(name) === undefined ? index : [])),
  };
  const data = Buffer.from(JSON.stringify(whole)).toString('base64');
  return {
    ...bundle,
    sources: texts,
    code: `${named}\n//# sourceMappingURL=data:application/json;base64,${data}`,
  };
}
