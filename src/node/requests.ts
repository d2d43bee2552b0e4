/** What is made of a request, by a node on its own and by one in a cluster alike. */
import { CallError, LockstepError } from '../base/errors.js';
import { type Layer, layerOf } from '../base/properties.js';
import { traceIn } from '../base/tracing.js';
import type { Entry } from '../logging/entries.js';
import type { Call, GroupCreation } from '../protocol/backend.js';
import type { Bundle } from '../realm/bundle/bundle.js';
import { checkGroupName, nameOf, pathOf } from './options.js';

type Build = (file: string) => Promise<Bundle>;

export function entryOf({ method, args, identity, metadata }: Call): Entry {
  const trace = metadata && traceIn(metadata);
  return trace ? { kind: 'call', method, args, identity, trace } : { kind: 'call', method, args, identity };
}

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
