/** The multipart/form-data format. */
import { fromLatin1, fromUtf8, joinBytes, toLatin1, toUtf8 } from '../bytes.js';
import { contentOf, File } from './blob.js';
import { FormData } from './form-data.js';

function withCrlf(text: string): string {
  return text.replace(/\r\n?|\n/g, '\r\n');
}

function escapeName(name: string): string {
  return name.replace(/[\n\r"]/g, encodeURIComponent);
}

export function writeMultipart(form: FormData, boundary: string): Uint8Array {
  const parts = [...form].flatMap(([name, value]) => {
    const heading = `--${boundary}\r\nContent-Disposition: form-data; name="${escapeName(withCrlf(name))}"`;
    if (typeof value === 'string') return [toUtf8(`${heading}\r\n\r\n${withCrlf(value)}\r\n`)];
    const details = `; filename="${escapeName(value.name)}"\r\nContent-Type: ${value.type || 'application/octet-stream'}`;
    return [toUtf8(`${heading}${details}\r\n\r\n`), contentOf(value), toUtf8('\r\n')];
  });
  return joinBytes([...parts, toUtf8(`--${boundary}--\r\n`)]);
}

/** A header's parameters, by their names in lower case. */
function parametersOf(header: string): Map<string, string> {
  const found = [...header.matchAll(/;\s*([\w*-]+)=(?:"([^"]*)"|([^;\s]*))/g)];
  return new Map(found.map(([, name = '', quoted, bare]) => [name.toLowerCase(), quoted ?? bare ?? '']));
}

export function readMultipart(bytes: Uint8Array, contentType: string): FormData {
  const broken = (): TypeError => new TypeError('Failed to parse body as FormData.');
  const boundary = parametersOf(contentType).get('boundary');
  if (boundary === undefined) throw broken();
  const [, ...parts] = `\r\n${fromLatin1(bytes)}`.split(`\r\n--${boundary}`);
  if (parts.pop()?.startsWith('--') !== true) throw broken();

  const form = new FormData();
  for (const part of parts) {
    const end = part.indexOf('\r\n\r\n');
    const headers = fromUtf8(toLatin1(part.slice(0, Math.max(end, 0))));
    const parameters = parametersOf(/^content-disposition:(.*)/im.exec(headers)?.[1] ?? '');
    const [name, filename] = ['name', 'filename'].map((key) =>
      parameters.get(key)?.replace(/%(?:0A|0D|22)/g, decodeURIComponent),
    );
    if (name === undefined) throw broken();
    const content = toLatin1(part.slice(end + 4));
    const type = /^content-type:(.*)/im.exec(headers)?.[1]?.trim() ?? 'text/plain';
    form.append(name, filename === undefined ? fromUtf8(content) : new File([content], filename, { type }));
  }
  return form;
}
