/** Secrets come from files or the environment. No message holds one, nor a flag's value, which may be one by mistake. */
import { closeSync, openSync, readSync } from 'node:fs';
import { bad } from '../node/options.js';

const MAX_FILE_BYTES = 1024 * 1024;
const CAUSES: Readonly<Record<string, string>> = {
  ENOENT: 'there is no such file. The flag takes a path, never the secret itself',
  ENAMETOOLONG: 'there is no such file. The flag takes a path, never the secret itself',
  EACCES: 'this user may not read it',
  EISDIR: 'it is a folder',
};

/** It reads to the end and not by the size, since the file may be a pipe, as from `<(vault read …)`. */
function bytesOf(flag: string, file: string): Buffer {
  const bytes = Buffer.alloc(MAX_FILE_BYTES + 1);
  let length = 0;
  let descriptor: number | undefined;
  try {
    descriptor = openSync(file, 'r');
    for (let read; (read = readSync(descriptor, bytes, length, bytes.length - length, null)) > 0;)
      length += read;
  } catch (error) {
    const { code = 'an unknown error' } = error as NodeJS.ErrnoException;
    throw bad(`Can't read the file of --${flag}: ${CAUSES[code] ?? code}.`);
  } finally {
    if (descriptor !== undefined) closeSync(descriptor);
  }
  if (length > MAX_FILE_BYTES) throw bad(`The file of --${flag} has more than ${MAX_FILE_BYTES} bytes.`);
  return bytes.subarray(0, length);
}

/** UTF-8, or the UTF-16 that a byte-order mark announces, with `\n` between lines. Undefined if it is neither. */
function textOf(bytes: Buffer): string | undefined {
  const mark = bytes.toString('hex', 0, 2);
  const encoding = mark === 'fffe' ? 'utf-16le' : mark === 'feff' ? 'utf-16be' : 'utf-8';
  try {
    const text = new TextDecoder(encoding, { fatal: true }).decode(bytes);
    return text.includes('\0') ? undefined : text.replace(/\r\n?/g, '\n');
  } catch {
    return undefined;
  }
}

/**
 * The text of the file that `--flag` names, or else of the variable, without the white space round it. Undefined if
 * neither is given. The variable is removed in any case, so that no effect, plugin or child process inherits it.
 */
export function readSecret(flag: string, file: string | undefined, variable: string): string | undefined {
  const inherited = process.env[variable];
  Reflect.deleteProperty(process.env, variable);
  if (file === undefined) {
    // As after `export SECRET=$(cat missing)`, which must not pass for a wish to have none.
    if (inherited?.trim() === '') throw bad(`${variable} is set, but empty. Give it a value, or unset it.`);
    return inherited?.trim();
  }
  const text = textOf(bytesOf(flag, file))?.trim();
  if (text === undefined)
    throw bad(
      `The file of --${flag} is not text in UTF-8, or in UTF-16 with a byte-order mark. Save it as UTF-8.`,
    );
  if (text === '') throw bad(`The file of --${flag} is empty.`);
  return text;
}

/** The certificates or the key in the file that `--flag` names. Undefined if it names none. */
export function readPem(flag: string, file: string | undefined): string | undefined {
  if (file === undefined) return undefined;
  const text = textOf(bytesOf(flag, file));
  if (text?.includes('-----BEGIN ')) return text;
  if (text?.trim() === '') throw bad(`The file of --${flag} is empty.`);
  throw bad(
    `The file of --${flag} is not PEM in UTF-8: it has no line "-----BEGIN …". openssl converts DER and PKCS #12.`,
  );
}
