/** Properties as `name=value` words. */
import { badOption } from '../base/bad-option.js';
import { messageOf } from '../base/errors.js';
import { changed, type Layer, type LayerChanges } from '../base/properties.js';
import { quote } from '../base/text.js';

const NESTED = 'retention.';

/** `name=` unsets one. Throws for a name or a value that no group would take. */
export function changesOf(words: readonly string[]): LayerChanges {
  const [top, nested] = [new Map<string, unknown>(), new Map<string, unknown>()];
  for (const word of words) {
    const [, name, text = ''] = /^([^=]+)=(.*)$/s.exec(word) ?? [];
    if (name === undefined)
      throw badOption(`A property is set as name=value, such as replicas=5, not ${quote(word)}.`);
    const [fields, key] = name.startsWith(NESTED) ? [nested, name.slice(NESTED.length)] : [top, name];
    if (fields.has(key)) throw badOption(`${name} is given twice.`);
    fields.set(key, text === '' ? null : /^\d{1,15}$/.test(text) ? Number(text) : text);
  }
  if (nested.size > 0) {
    if (top.has('retention')) throw badOption('retention is given both whole and in parts.');
    top.set('retention', Object.fromEntries(nested));
  }
  const changes = Object.fromEntries(top);
  try {
    changed({}, changes);
  } catch (error) {
    throw badOption(messageOf(error));
  }
  return changes;
}

export function layerFrom(words: readonly string[]): Layer {
  return changed({}, changesOf(words));
}

/** By the names that `changesOf` takes. */
export function flatten({ retention, ...rest }: Layer): Map<string, string | number> {
  const nested = Object.entries(retention ?? {}).map(([name, value]) => [NESTED + name, value] as const);
  return new Map([...Object.entries(rest), ...nested]);
}
