import {
  appendFileSync,
  existsSync,
  lstatSync,
  mkdirSync,
  readFileSync,
  realpathSync,
  renameSync,
  rmSync,
  statSync,
  writeFileSync,
} from 'node:fs';
import { basename, join, relative, resolve } from 'node:path';
import { badOption } from '../base/bad-option.js';
import { decodeText, encodingOf } from '../base/encoding.js';
import { messageOf } from '../base/errors.js';
import { parseJson } from '../base/json.js';
import { shellWord } from '../base/text.js';
import { type Command, note, operands, parseFlags, say } from './command.js';
import { withMembers } from './json-edit.js';
import { OWN_FOLDER, ownManifest, packOwnPackage } from './own-package.js';
import { FILES, IGNORED, SCRIPTS, SERVICE_FILE, TOOLS } from './starter.js';

const help = `lockstep init [DIR] [options]

Starts a project in DIR, or here: a service, a test of it under faults, lockstep.config.json,
tsconfig.json, .gitignore, and package.json with scripts. It overwrites nothing: a file that is
there is kept, and package.json and .gitignore only get what they lack.

Lockstep is not on the npm registry, so the project gets a packed copy of this one to depend on.

  --json  print the files, and the commands to run next, as one line of JSON

Example:
  lockstep init shop && cd shop && npm install && npm test`;

const DEPENDENCIES = ['dependencies', 'devDependencies', 'optionalDependencies'];

/** What becomes of one file. Nothing is written before all are known, so a refusal leaves the folder as it was. */
interface Step {
  readonly file: string;
  readonly action: 'created' | 'extended' | 'kept';
  readonly note?: string | undefined;
  readonly write?: (path: string) => void;
}

/** A link that leads nowhere counts too. */
const isTaken = (path: string): boolean => lstatSync(path, { throwIfNoEntry: false }) !== undefined;
const isObject = (value: unknown): value is Record<string, unknown> =>
  typeof value === 'object' && value !== null && !Array.isArray(value);

function creating(folder: string, file: string, content: () => string | Buffer): Step {
  if (isTaken(join(folder, file))) return { file, action: 'kept' };
  const made = content();
  return { file, action: 'created', write: (path) => writeWhole(path, made) };
}

/** A part of a file would be kept as the user's own the next time. */
function writeWhole(path: string, content: string | Buffer, mode?: number): void {
  try {
    writeFileSync(path, content, { flag: 'wx', mode });
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code !== 'EEXIST') rmSync(path, { force: true });
    throw error;
  }
}

function replace(link: string, text: string): void {
  const path = realpathSync(link);
  const draft = `${path}.${process.pid}.new`;
  writeWhole(draft, text, statSync(path).mode);
  renameSync(draft, path);
}

function newManifest(folder: string): string {
  const words = basename(folder)
    .normalize('NFD')
    .replace(/\p{M}/gu, '')
    .toLowerCase()
    .match(/[a-z\d]+/g);
  const name = words?.join('-') ?? 'lockstep';
  return `${JSON.stringify({ name: name === 'lockstep' ? 'service' : name, private: true, type: 'module' }, null, 2)}\n`;
}

/** With its byte-order mark, if it has one. */
function readManifest(path: string): string {
  const bytes = readFileSync(path);
  try {
    if (encodingOf(bytes) !== 'utf-8') throw new Error('is UTF-16, which npm does not read');
    decodeText(bytes);
  } catch (cause) {
    throw new Error(`package.json ${messageOf(cause)}. Save it as UTF-8.`, { cause });
  }
  return bytes.toString();
}

/** A script whose name is taken goes under another. `names` gives the one that each has in the end. */
function manifestSteps(folder: string): { steps: Step[]; names: Map<string, string> } {
  const file = 'package.json';
  const isNew = !isTaken(join(folder, file));
  const before = isNew ? newManifest(folder) : readManifest(join(folder, file));
  const manifest = parseJson(before.replace(/^\ufeff/, ''), file);
  if (!isObject(manifest)) throw new Error(`${file} must hold an object.`);
  const section = (name: string): Record<string, unknown> => {
    const { [name]: value = {} } = manifest;
    if (isObject(value)) return value;
    throw new Error(`"${name}" in ${file} must be an object.`);
  };
  const lacks = (name: string): boolean => !DEPENDENCIES.some((each) => name in section(each));

  const [theirs, names] = [section('scripts'), new Map<string, string>()];
  const scripts: Record<string, string> = {};
  for (const [usual, line] of Object.entries(SCRIPTS)) {
    const name = (theirs[usual] ?? line) === line ? usual : `${usual}:lockstep`;
    names.set(usual, name);
    if (!(name in theirs)) scripts[name] = line;
  }
  const { version, devDependencies } = ownManifest();
  const archive = `lockstep-${version}.tgz`;
  const tools = TOOLS.filter(lacks).map((name) => [name, devDependencies[name] ?? '*'] as const);
  let after = withMembers(before, 'scripts', scripts);
  if (lacks('lockstep')) after = withMembers(after, 'dependencies', { lockstep: `file:${archive}` });
  after = withMembers(after, 'devDependencies', Object.fromEntries(tools));

  const steps = lacks('lockstep')
    ? [{ ...creating(folder, archive, packOwnPackage), note: 'Lockstep itself; commit it' }]
    : [];
  if (isNew) return { steps: [...steps, creating(folder, file, () => after)], names };
  if (after === before) return { steps: [{ file, action: 'kept' }], names };
  const added = [...Object.keys(scripts), ...['lockstep', ...TOOLS].filter(lacks)];
  const step: Step = {
    file,
    action: 'extended',
    note: `with ${added.join(', ')}`,
    write: (path) => replace(path, after),
  };
  return { steps: [...steps, step], names };
}

function ignoreStep(folder: string): Step {
  const file = '.gitignore';
  if (!isTaken(join(folder, file))) return creating(folder, file, () => `${IGNORED.join('\n')}\n`);
  const bytes = readFileSync(join(folder, file));
  if (encodingOf(bytes) !== 'utf-8')
    return {
      file,
      action: 'kept',
      note: `git does not read UTF-16: save it as UTF-8, and add ${IGNORED.join(' ')}`,
    };
  const text = bytes.toString();
  const bare = (line: string): string => line.trim().replace(/^(?:\*\*)?\/|\/$/g, '');
  const lines = text.split('\n').map(bare);
  const wanted = lines.includes('*.tgz') ? [...IGNORED, '!lockstep-*.tgz'] : IGNORED;
  const missing = wanted.filter((line) => !lines.includes(bare(line)));
  if (missing.length === 0) return { file, action: 'kept' };
  const newline = text.includes('\r\n') ? '\r\n' : '\n';
  const addition = (/[^\n]$/.test(text) ? newline : '') + missing.join(newline) + newline;
  return {
    file,
    action: 'extended',
    note: `with ${missing.join(', ')}`,
    write: (path) => appendFileSync(path, addition),
  };
}

function starterSteps(folder: string): Step[] {
  return Object.entries(FILES).map(([file, text]) => {
    const step = creating(folder, file, () => text);
    const isTheirs =
      step.action === 'kept' && file === SERVICE_FILE && readFileSync(join(folder, file), 'utf8') !== text;
    return isTheirs ? { ...step, note: 'it is your own, so fit the scenario to it' } : step;
  });
}

function nextCommands(folder: string, names: ReadonlyMap<string, string>): string[] {
  const script = (usual: string): string =>
    names.get(usual) === usual ? `npm ${usual}` : `npm run ${usual}:lockstep`;
  const way = relative('.', folder);
  return [
    ...(way === '' ? [] : [`cd ${shellWord(way.startsWith('..') ? folder : way)}`]),
    'npm install',
    script('test'),
    script('start'),
  ];
}

function initialize(folder: string, asJson: boolean): number {
  let hasBegun = false;
  try {
    if (existsSync(folder) && !statSync(folder).isDirectory()) throw new Error('It is not a folder.');
    const manifest = manifestSteps(folder);
    const steps = [...starterSteps(folder), ignoreStep(folder), ...manifest.steps];
    mkdirSync(folder, { recursive: true });
    hasBegun = true;
    for (const { file, write } of steps) write?.(join(folder, file));
    const next = nextCommands(folder, manifest.names);
    if (asJson) say(JSON.stringify({ folder, files: steps, next }));
    else {
      for (const step of steps)
        say(`${step.action.padEnd(8)} ${step.file}${step.note ? ` (${step.note})` : ''}`);
      say(
        `\nNext:\n  ${next.join('\n  ')}\n\nAnd while that serves:\n  npx lockstep call counter add visits 1`,
      );
    }
    return 0;
  } catch (error) {
    const ending = hasBegun ? 'Mend the cause, and run it again.' : 'Nothing was written.';
    const detail = `Can't start a project in ${folder}. ${messageOf(error).replace(/[^.]$/, '$&.')} ${ending}`;
    if (asJson) say(JSON.stringify({ folder, detail }));
    else note(detail);
    return 1;
  }
}

function run(args: string[]): Promise<number> {
  const { values, positionals } = parseFlags(args, { json: { type: 'boolean' } });
  const folder = resolve(positionals.length === 0 ? '.' : operands(positionals, 'init', '[DIR]')[0]);
  if (existsSync(folder) && realpathSync(folder) === realpathSync(OWN_FOLDER))
    throw badOption("This is Lockstep's own folder. Name another, as in: lockstep init ../shop");
  return Promise.resolve(initialize(folder, values.json === true));
}

export const initCommand: Command = { help, run };
