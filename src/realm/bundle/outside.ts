/** Builds a service's code that runs outside the realm: its `'use effects'` modules, and its piscina tasks. */
import { readFile } from 'node:fs/promises';
import { basename, dirname, relative, resolve, sep } from 'node:path';
import type { Metafile, Plugin } from 'esbuild';
import { LockstepError, messageOf } from '../../base/errors.js';
import { virtualPathOf } from '../library/script-path.js';
import { EFFECTS_UNIT, type OutsideCode, type Unit } from './bundle.js';
import { explain } from './explain.js';
import { fileOf, isInPackage, SCRIPT } from './files.js';
import { buildForNode, errorsOf } from './for-node.js';
import { digestOf, lineOf } from './id.js';
import { stableName } from './paths.js';
import { OWN_PISCINA, spellingFrom } from './places.js';
import { scriptsNamedIn } from './scripts.js';
import { SourceError } from './source-error.js';
import { contentOf, loaderOf } from './sources.js';
import { declaresEffects, stubsFor } from './stubs.js';
import { CompilerOptions } from './tsconfig.js';

const BOX = 'box:';

const ownPiscina: Plugin = {
  name: 'piscina',
  setup: (builder) =>
    builder.onResolve({ filter: /^piscina$/ }, ({ kind }) => ({
      path: kind === 'require-call' ? OWN_PISCINA.required : OWN_PISCINA.imported,
      external: true,
    })),
};

/** Whether the word `filename` stands shortly before the script's name. */
function isGivenAsFilename(text: string, script: string): boolean {
  const before = text.split(basename(script)).slice(0, -1);
  return before.some((part) => /\bfilename\b[^;\n]*$/.test(part.slice(-100)));
}

/** `import()` would take the exports of CommonJS for its own promise, if they are one. */
function boxes(modules: ReadonlyMap<string, string>, resolveDir: string): Plugin {
  return {
    name: 'boxes',
    setup(builder): void {
      builder.onResolve({ filter: /^box:/ }, ({ path }) => ({
        path: path.slice(BOX.length),
        namespace: 'box',
      }));
      builder.onLoad({ filter: /./, namespace: 'box' }, ({ path }) => ({
        contents: `export * as all from ${JSON.stringify(modules.get(path))};`,
        resolveDir,
      }));
    },
  };
}

/** Gives the build's error to whatever runs the file after all. */
function failing(error: unknown): Unit {
  const map = JSON.stringify({ version: 3, sources: [], names: [], mappings: '' });
  return { code: `throw new Error(${JSON.stringify(messageOf(error))});`, map };
}

export class Outside {
  /** What the bundle's id has to cover, once `build` is done: a line for each file. */
  readonly lines: string[] = [];
  /** The real paths of the effects' modules, by the names that their stubs give. */
  readonly #effects = new Map<string, string>();
  /** The realm's own modules. */
  readonly #texts = new Map<string, string>();
  /** The tasks that a pool is plainly given. Any other string may be meant for something else. */
  readonly #certain = new Set<string>();
  readonly #folder: string;

  /** `file` is the service's as the user gave it, and `path` is real. */
  constructor(
    private readonly file: string,
    private readonly path: string,
  ) {
    this.#folder = dirname(path);
  }

  /** Hears of each file that the realm imports. Returns the stubs to take its place, if it declares effects. */
  readonly substitute = (path: string, text: string): string | undefined => {
    if (!SCRIPT.test(path)) return undefined;
    if (!declaresEffects(text)) return void this.#texts.set(path, text);
    if (path === this.path)
      throw new SourceError(
        "A service's own file can't say 'use effects'. Move the functions that do I/O to a module of their own.",
      );
    const name = this.#nameOf(path);
    this.#effects.set(name, path);
    return stubsFor(path, text, name);
  };

  /** Undefined if the service has no such code. */
  async build({ inputs }: Metafile): Promise<OutsideCode | undefined> {
    const wanted = [...this.#tasksIn(inputs)].map(([name, path]) => [name, new Map([[name, path]])] as const);
    if (this.#effects.size > 0) wanted.push([EFFECTS_UNIT, this.#effects]);
    if (wanted.length === 0) return undefined;
    const units = wanted.map(([name, modules]) =>
      this.#unit(name, modules).then(
        (unit) => [name, unit] as const,
        (error: unknown) => {
          if (name === EFFECTS_UNIT || this.#certain.has(name)) throw error;
          return [name, failing(error)] as const;
        },
      ),
    );
    return { folder: this.#folder, units: Object.fromEntries(await Promise.all(units)) };
  }

  #nameOf(path: string): string {
    return stableName(relative(this.#folder, path).split(sep).join('/'));
  }

  /** A task's file may be named in any of the user's modules, not only where the pool is made. */
  #tasksIn(inputs: Metafile['inputs']): Map<string, string> {
    const users = Object.entries(inputs)
      .filter(([, { imports }]) => imports.some(({ path }) => path === 'piscina'))
      .map(([path]) => resolve(this.#folder, path));
    const tasks = new Map<string, string>();
    for (const [path, text] of users.length === 0 ? [] : this.#texts) {
      if (isInPackage(path) && !users.includes(path)) continue;
      const named = scriptsNamedIn(path, text);
      // Such a module runs itself, and every module sees the service's file as its own.
      if (users.includes(path) && /\bisWorkerThread\b/.test(text))
        named.set(virtualPathOf(basename(this.file)), path);
      for (const [name, script] of named) {
        const twin = tasks.get(name) ?? script;
        tasks.set(name, script);
        if (users.includes(path) && isGivenAsFilename(text, name)) this.#certain.add(name);
        if (twin === script) continue;
        const both = [twin, script].map((each) => this.#nameOf(each)).sort();
        throw new LockstepError(
          'bad-service',
          `${this.file}: The service sees both ${both.join(' and ')} as ${name}. Give one of them another name.`,
        );
      }
    }
    return tasks;
  }

  async #unit(unit: string, modules: ReadonlyMap<string, string>): Promise<Unit> {
    const loaders = [...modules]
      .map(([name]) => `${JSON.stringify(name)}: () => import(${JSON.stringify(BOX + name)}),\n`)
      .sort();
    const { code, map, inputs } = await buildForNode(this.path, spellingFrom(this.#folder), {
      stdin: { contents: `export default {\n${loaders.join('')}};`, resolveDir: this.#folder },
      plugins: [boxes(modules, this.#folder), ...(unit === EFFECTS_UNIT ? [] : [ownPiscina])],
    }).catch((cause: unknown) => {
      throw new LockstepError('bad-service', explain(errorsOf(cause), this.file, this.#folder, undefined), {
        cause,
      });
    });
    const options = new CompilerOptions();
    const files = new Map(
      Object.entries(inputs).filter(([input]) => !/^(?:<stdin>$|runtime:|box:)/.test(input)),
    );
    for (const [input, { imports, with: attributes }] of files) {
      const file = fileOf(this.#folder, input);
      const digest = digestOf(contentOf(await readFile(file), loaderOf(file, attributes?.type)));
      const bundled = imports.filter(({ path }) => files.has(path));
      this.lines.push(`${unit} ${lineOf(input, digest, options.affecting(file), bundled)}`);
    }
    return { code, map };
  }
}
