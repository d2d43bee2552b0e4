/** Turns a scenario's file and its local imports into one module, in memory. Packages are left to Node. */
import { realpath, stat } from 'node:fs/promises';
import { dirname, relative, resolve } from 'node:path';
import { pathToFileURL } from 'node:url';
import { badOption } from '../../base/bad-option.js';
import { explain, unresolved } from '../../realm/bundle/explain.js';
import { buildForNode, errorsOf, type Spelling } from '../../realm/bundle/for-node.js';
import { didYouMeanFile } from '../../realm/bundle/missing.js';
import { notAScenario, type ScenarioModule } from './load.js';

const SCRIPT = /\.(?:[cm]?[jt]s|[jt]sx)$/i;
const TEST_RUNNERS = ['vitest', 'node:test', '@jest/globals', 'mocha'];
const TEST_FILE = 'is for a test runner, where simulate() takes the place of this command';

const HERE: Spelling = {
  url: (path) => pathToFileURL(path).href,
  path: (path) => path,
  runtime: (name) => new URL(`../../${name}.js`, import.meta.url).href,
};

export async function compileScenario(file: string): Promise<ScenarioModule> {
  const found = await stat(file).catch(() => undefined);
  if (found === undefined) {
    const meant = didYouMeanFile(file);
    throw meant ? badOption(`${file} does not exist.${meant}`) : notAScenario(file, 'does not exist');
  }
  if (!found.isFile()) throw notAScenario(file, 'is not a file');
  if (!SCRIPT.test(file)) throw notAScenario(file, 'is not named as TypeScript or JavaScript is');
  const path = await realpath(file);
  const folder = dirname(path);
  const { code, map, output } = await buildForNode(path, HERE, { entryPoints: [path] }).catch(
    (error: unknown) => {
      const errors = errorsOf(error);
      if (errors.some((each) => TEST_RUNNERS.includes(unresolved(each) ?? '')))
        throw notAScenario(file, TEST_FILE);
      const named = resolve(file) === path ? file : relative('.', path);
      throw badOption(`The scenario can't be compiled.\n${explain(errors, named, folder, undefined)}`);
    },
  );
  if (!output.exports.includes('default')) {
    const isTest =
      /\.(?:test|spec)\.\w+$/.test(file) ||
      output.imports.some((each) =>
        TEST_RUNNERS.some((name) => each.path === name || each.path.includes(`/node_modules/${name}/`)),
      );
    throw notAScenario(file, isTest ? TEST_FILE : 'has no default export');
  }
  return { file, folder, code, map };
}
