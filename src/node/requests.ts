/** Checks an operator's requests that name a file, for a node on its own and for one in a cluster. */
import { CallError, LockstepError } from '../base/errors.js';
import { type Layer, layerOf } from '../base/properties.js';
import type { GroupCreation } from '../protocol/backend.js';
import type { Bundle } from '../realm/bundle/bundle.js';
import { checkGroupName, nameOf, pathOf } from './options.js';

type Build = (file: string) => Promise<Bundle>;

/** What is wrong with a request, as its maker is to hear it. */
function asCallError(error: unknown, code: 'bad-request' | 'upgrade-failed'): unknown {
  return error instanceof LockstepError || error instanceof TypeError
    ? new CallError(code, error.message, { cause: error })
    : error;
}

export async function builtForUpgrade(build: Build, file: string | URL): Promise<Bundle> {
  try {
    return await build(pathOf(file));
  } catch (error) {
    throw asCallError(error, 'upgrade-failed');
  }
}

/** Resolves to the group's name. */
export async function creating(
  build: Build,
  file: string | URL,
  { name, properties }: GroupCreation,
  create: (name: string, bundle: Bundle, creation: Layer) => Promise<void>,
): Promise<string> {
  try {
    const [chosen, creation] = [
      name === undefined ? nameOf(pathOf(file)) : checkGroupName(name),
      layerOf(properties),
    ];
    await create(chosen, await build(pathOf(file)), creation);
    return chosen;
  } catch (error) {
    throw asCallError(error, 'bad-request');
  }
}

/** Some file systems would give both the same folder. */
export function refuseTwin(name: string, others: Iterable<string>): void {
  const twin = [...others].find((other) => other.toLowerCase() === name.toLowerCase());
  if (twin !== undefined) throw new CallError('conflict', `There is a group ${twin} already.`);
}
