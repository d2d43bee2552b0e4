import { existsSync } from 'node:fs';
import { pathToFileURL } from 'node:url';
import { badOption } from '../base/bad-option.js';
import { messageOf } from '../base/errors.js';
import { type NodeOptions, pluginOf } from '../node/options.js';

type Plugin = Required<Pick<NodeOptions, 'protocols' | 'interceptors'>>;

async function load(file: string): Promise<Plugin> {
  if (!existsSync(file)) throw badOption(`The plugin ${file} does not exist.`);
  let exported: Record<string, unknown>;
  try {
    exported = (await import(pathToFileURL(file).href)) as Record<string, unknown>;
  } catch (error) {
    const advice = /\.[cm]?ts$/.test(file)
      ? ' Node imports it as it is, so compile it to JavaScript first.'
      : '';
    throw badOption(`The plugin ${file} can't be loaded: ${messageOf(error)}${advice}`);
  }
  // What CommonJS exports is its default export.
  const given = { ...(Object(exported.default) as object), ...exported };
  if (!('protocols' in given || 'interceptors' in given))
    throw badOption(`The plugin ${file} exports neither \`protocols\` nor \`interceptors\`.`);
  try {
    return pluginOf(given);
  } catch (error) {
    throw badOption(`${file}: ${messageOf(error)}`);
  }
}

/** The protocols and interceptors that these modules export, in order. */
export async function loadPlugins(files: readonly string[]): Promise<Plugin> {
  const plugins: Plugin[] = [];
  for (const file of files) plugins.push(await load(file));
  return {
    protocols: plugins.flatMap(({ protocols }) => protocols),
    interceptors: plugins.flatMap(({ interceptors }) => interceptors),
  };
}
