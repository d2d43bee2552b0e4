/** Options that come from the config file. */
import { homedir } from 'node:os';
import { dirname, isAbsolute, join } from 'node:path';
import { badOption } from '../../base/bad-option.js';
import type { EncodingError } from '../../base/encoding.js';
import { quote } from '../../base/text.js';
import { bytesOf, textOf } from '../secrets.js';
import { type Json, type Member, parseJson } from './json.js';
import { type Given, type Option, OPTIONS, targetOf, type Value } from './schema.js';
import { optionLike } from './text.js';

const membersOf = (value: Json): readonly Member[] | undefined =>
  typeof value === 'object' && value !== null && 'members' in value ? value.members : undefined;

function refuseValue({ kind, list, operand }: Option, label: string, value: Json): never {
  const texts = { text: 'text', path: 'a path', pem: 'a path', secret: 'a path', secrets: 'a path' };
  const expected =
    list !== undefined && kind !== 'secrets'
      ? `a list of texts, like ["${operand.replace(/,.*/, '')}"]`
      : { switch: 'true or false', number: 'a whole number', ...texts }[kind];
  // Other text may be a secret by mistake.
  const isShown = typeof value !== 'object' && (typeof value !== 'string' || !(kind in texts));
  const isQuoted = isShown && typeof value === 'string' && /^(?:\d+|true|false)$/.test(value);
  const found = typeof value === 'string' ? quote(value) : JSON.stringify(value);
  throw badOption(
    `${label} takes ${expected}${isShown ? `, not ${found}` : ''}.${isQuoted ? ' Leave out the quotes.' : ''}`,
  );
}

function pathOf(file: string, label: string, path: string): string {
  if (path === '') throw badOption(`${label} is empty. Give a path, or leave it out.`);
  if (path.includes('-----BEGIN '))
    throw badOption(`${label} takes the path of a PEM file, not what it holds.`);
  // "C:\temp\new" is JSON, but has a tab and a line break.
  if (/\p{Cc}/u.test(path))
    throw badOption(`${label} has a control character. In a path, write a backslash as \\\\, or use /.`);
  if (/^~[\\/]/.test(path)) return join(homedir(), path.slice(1));
  return isAbsolute(path) || path.startsWith('file:') ? path : join(dirname(file), path);
}

function valueOf(option: Option, file: string, label: string, value: Json): Value {
  const { kind, list } = option;
  const item = (each: Json): string => {
    if (typeof each !== 'string') refuseValue(option, label, each);
    return kind === 'text' ? each : pathOf(file, label, each);
  };
  if (list !== undefined && kind !== 'secrets')
    return Array.isArray(value) ? value.map(item) : refuseValue(option, label, value);
  if (kind === 'switch') return typeof value === 'boolean' ? value : refuseValue(option, label, value);
  if (kind === 'number') return typeof value === 'number' ? value : refuseValue(option, label, value);
  return item(value);
}

function refuseKey(key: string, prefix: string, source: string): never {
  const secret = OPTIONS.find((option) => targetOf(option) === key);
  if (secret)
    throw badOption(
      `${source}: ${key} is a secret, which this file must not hold. Name its file with ${secret.key}, or set ${secret.secretVariable ?? ''}.`,
    );
  const meant = (optionLike(key) ?? optionLike(key.slice(prefix.length)))?.key;
  const inside = OPTIONS.filter((option) => option.key.startsWith(prefix));
  const known = new Set(inside.map((option) => option.key.slice(prefix.length).replace(/\..*/, '')));
  const suggestion = meant === undefined ? '' : ` Did you mean ${meant}?`;
  throw badOption(
    `${source}: ${quote(key)} is not an option.${suggestion} There are: ${[...known].join(', ')}.`,
  );
}

/** `prefix` is the path of the object that has the members, with its last dot. A null is the same as no member. */
function givenIn(file: string, members: readonly Member[], prefix: string): Given[] {
  return members.flatMap(({ name, line, value }): Given[] => {
    const [key, source] = [prefix + name, `${file}:${line}`];
    const label = `${key} (${source})`;
    const option = OPTIONS.find((each) => each.key === key);
    if (!option && !OPTIONS.some((each) => each.key.startsWith(`${key}.`))) refuseKey(key, prefix, source);
    if (value === null) return [];
    if (option && option.kind !== 'secrets') {
      const checked = valueOf(option, file, label, value);
      return [{ option, source, label, value: () => checked }];
    }
    const inner = membersOf(value);
    if (inner === undefined)
      throw badOption(`${label} takes an object${option ? ', like { "NAME": "FILE" }' : ''}.`);
    if (!option) return givenIn(file, inner, `${key}.`);
    return inner.map((member) => {
      const at = `${file}:${member.line}`;
      const path = valueOf(option, file, `${key} (${at})`, member.value);
      return { option, name: member.name, source: at, label: `${key} (${at})`, value: () => path };
    });
  });
}

function textIn(file: string): string {
  const bytes = bytesOf(file, `the config file ${file}`, '');
  try {
    return textOf(bytes);
  } catch (error) {
    const { line, message } = error as EncodingError;
    throw badOption(`${file}:${line}: The file ${message}. Save it as UTF-8.`);
  }
}

export function fromFile(file: string): Given[] {
  const members = membersOf(parseJson(textIn(file), file));
  if (members === undefined)
    throw badOption(`${file} must hold an object, like { "services": ["bank.ts"] }.`);
  const all = givenIn(file, members, '');
  const sources = new Map<string, string>();
  for (const { option, name = '', label, source } of all) {
    const first = sources.get(`${option.key} ${name}`);
    if (first !== undefined) throw badOption(`${label} is given twice: at ${first} too.`);
    sources.set(`${option.key} ${name}`, source);
  }
  return all;
}
