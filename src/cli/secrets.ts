/** Secrets come from files or the environment. No message holds one, nor a flag's value, which may be one by mistake. */
import { closeSync, openSync, readSync } from 'node:fs';
import { badOption } from '../base/bad-option.js';
import { decodeText, EncodingError } from '../base/encoding.js';
import { messageOf } from '../base/errors.js';

const MAX_FILE_BYTES = 1024 * 1024;
const CAUSES: Readonly<Record<string, string>> = {
  ENOENT: 'there is no such file',
  ENOTDIR: 'there is no such file',
  ENAMETOOLONG: 'there is no such file',
  EACCES: 'this user may not read it',
  EISDIR: 'it is a folder',
};

/**
 * It reads to the end and not by the size, since the file may be a pipe, as from `<(vault read …)`. `what` stands for
 * the file in a message, and `ifMissing` ends the one for a file that is not there.
 */
export function bytesOf(file: string, what: string, ifMissing: string): Buffer {
  const bytes = Buffer.alloc(MAX_FILE_BYTES + 1);
  let length = 0;
  let descriptor: number | undefined;
  try {
    descriptor = openSync(file, 'r');
    for (let read; (read = readSync(descriptor, bytes, length, bytes.length - length, null)) > 0;)
      length += read;
  } catch (error) {
    const { code = 'an unknown error' } = error as NodeJS.ErrnoException;
    const cause = CAUSES[code] ?? code;
    throw badOption(`Can't read ${what}: ${cause}.${cause === CAUSES.ENOENT ? ifMissing : ''}`);
  } finally {
    if (descriptor !== undefined) closeSync(descriptor);
  }
  if (length > MAX_FILE_BYTES)
    throw badOption(`Can't read ${what}: it has more than ${MAX_FILE_BYTES} bytes.`);
  return bytes.subarray(0, length);
}

/** With `\n` between its lines. Throws an `EncodingError`, which holds none of the text. */
export function textOf(bytes: Buffer): string {
  const text = decodeText(bytes);
  if (text.includes('\0')) throw new EncodingError('is not text');
  return text.replace(/\r\n?/g, '\n');
}

/** `label` is the option that names the file, such as `--token-file`, and `advice` is for one that holds no text. */
function textIn(label: string, file: string, advice: string): string {
  const bytes = bytesOf(file, `the file of ${label}`, ' It takes a path, never the secret itself.');
  let text: string;
  try {
    text = textOf(bytes);
  } catch (error) {
    throw badOption(`The file of ${label} ${messageOf(error)}. ${advice}`);
  }
  if (text.trim() === '') throw badOption(`The file of ${label} is empty.`);
  return text;
}

/** Without the white space round it. */
export function secretIn(label: string, file: string): string {
  return textIn(label, file, 'Save it as UTF-8.').trim();
}

/** Certificates or a key. */
export function pemIn(label: string, file: string): string {
  const advice = 'It is not PEM, to which openssl converts DER and PKCS #12.';
  const text = textIn(label, file, advice);
  if (text.includes('-----BEGIN ')) return text;
  throw badOption(`The file of ${label} has no line "-----BEGIN …". ${advice}`);
}

/** Removes the variable, so that no effect, plugin or child process inherits it. */
export function takeVariable(name: string, variables: NodeJS.ProcessEnv): string | undefined {
  const text = variables[name];
  Reflect.deleteProperty(variables, name);
  return text;
}

/** An empty one, as after `export SECRET=$(cat missing)`, must not pass for a wish to have none. */
export function filled(variable: string, text: string): string {
  if (text.trim() === '') throw badOption(`${variable} is set, but empty. Give it a value, or unset it.`);
  return text.trim();
}

/** The text of the file that `--flag` names, or else of the variable, which is removed in any case. */
export function readSecret(flag: string, file: string | undefined, variable: string): string | undefined {
  const inherited = takeVariable(variable, process.env);
  if (file !== undefined) return secretIn(`--${flag}`, file);
  return inherited === undefined ? undefined : filled(variable, inherited);
}
