import type { Report } from '../base/environment.js';

export const escapeOf = (character: string): string =>
  `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`;

/** Callers' text gets into services' output, so control characters are shown, not obeyed. */
export function printable(text: string): string {
  return text.replace(/[^\P{Cc}\n\t]|[\u2028-\u202e\u2066-\u2069]/gu, escapeOf);
}

/** Every line gets the margin and the prefix, so that no text can pass for a line from elsewhere. */
export function linesOf({ source, group, text }: Report, margin = ''): string {
  const origin =
    source === 'service' ? `[${group ?? ''}] ` : `lockstep: ${group === undefined ? '' : `${group}: `}`;
  return printable(text)
    .split('\n')
    .map((line) => margin + origin + line)
    .join('\n');
}

export function printReport(report: Report): void {
  if (report.level === 'warn' || report.level === 'error') console.error('%s', linesOf(report));
  else console.log('%s', linesOf(report));
}
