import { isUtf8 } from 'node:buffer';
import { readFile } from 'node:fs/promises';
import { SourceError } from '../../realm/bundle/source-error.js';

/** Reads UTF-8 or UTF-16, with or without a byte-order mark. Throws a `SourceError` for anything else. */
export async function readText(path: string): Promise<string> {
  const bytes = await readFile(path);
  const start = bytes.toString('hex', 0, 4);
  if (!/^(?:fffe0000|0000|..000000)/.test(start)) {
    if (/^(?:fffe|..00)/.test(start)) return new TextDecoder('utf-16le').decode(bytes);
    if (/^(?:feff|00)/.test(start)) return new TextDecoder('utf-16be').decode(bytes);
    if (isUtf8(bytes)) return new TextDecoder().decode(bytes);
  }
  const line =
    bytes
      .toString()
      .split('\n')
      .findIndex((text) => text.includes('\ufffd')) + 1;
  throw new SourceError('The file is neither UTF-8 nor UTF-16. Save it as UTF-8.', line || 1);
}
