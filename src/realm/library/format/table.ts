import { isObject } from '../kind.js';
import { inspect } from './inspect.js';

function cellOf(value: unknown): string {
  const isWide = isObject(value) && !Array.isArray(value) && Object.keys(value).length > 2;
  return inspect(value, { depth: isWide ? -1 : 0, maxArrayLength: 3, breakLength: Infinity });
}

function gridOf(data: object, columns: string[] | undefined): string[][] {
  if (data instanceof Map || data instanceof Set) {
    const rows = [...(data as Set<unknown>)].map((entry, at) => [
      at,
      ...(data instanceof Map ? (entry as unknown[]) : [entry]),
    ]);
    return [
      ['(iteration index)', ...(data instanceof Map ? ['Key'] : []), 'Values'],
      ...rows.map((row) => row.map(cellOf)),
    ];
  }
  const rows = Object.entries(data) as [string, unknown][];
  const names = columns ?? [...new Set(rows.flatMap(([, row]) => (isObject(row) ? Object.keys(row) : [])))];
  const hasValues = rows.some(([, row]) => !isObject(row));
  return [
    ['(index)', ...names, ...(hasValues ? ['Values'] : [])],
    ...rows.map(([index, row]) => [
      index,
      ...names.map((name) =>
        isObject(row) && Object.hasOwn(row, name) ? cellOf(Reflect.get(row, name)) : '',
      ),
      ...(hasValues ? [isObject(row) ? '' : cellOf(row)] : []),
    ]),
  ];
}

/** The text of `console.table`. */
export function tableOf(data: object, columns: string[] | undefined): string {
  const [heading = [], ...rows] = gridOf(data, columns);
  const widths = heading.map((title, at) =>
    rows.reduce((most, row) => Math.max(most, row[at]?.length ?? 0), title.length),
  );
  const rule = (left: string, middle: string, right: string): string =>
    left + widths.map((width) => '─'.repeat(width + 2)).join(middle) + right;
  const line = (row: string[]): string =>
    `│ ${row.map((cell, at) => cell.padEnd(widths[at] ?? 0)).join(' │ ')} │`;
  return [
    rule('┌', '┬', '┐'),
    line(heading),
    rule('├', '┼', '┤'),
    ...rows.map(line),
    rule('└', '┴', '┘'),
  ].join('\n');
}
