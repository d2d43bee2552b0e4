import type { Report } from '../base/environment.js';

/** Callers' text gets into services' output, so control characters are shown, not obeyed. */
export function printable(text: string): string {
  return text.replace(/[^\P{Cc}\n\t]|[\u202a-\u202e\u2066-\u2069]/gu, (character) => {
    return `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`;
  });
}

/** Every line gets the prefix, so that no text can pass for a line from elsewhere. */
export function printReport({ source, group, level, text }: Report): void {
  const prefix =
    source === 'service' ? `[${group ?? ''}] ` : `lockstep: ${group === undefined ? '' : `${group}: `}`;
  const lines = prefix + printable(text).replaceAll('\n', `\n${prefix}`);
  if (level === 'warn' || level === 'error') console.error('%s', lines);
  else console.log('%s', lines);
}
