/** How `inspect` quotes text and arranges entries in lines. */

const ESCAPES: Record<string, string> = {
  '\b': '\\b',
  '\t': '\\t',
  '\n': '\\n',
  '\f': '\\f',
  '\r': '\\r',
  '\\': '\\\\',
};

export function quote(text: string): string {
  const free = ["'", '"', '`'].find((mark) => !text.includes(mark) && !(mark === '`' && text.includes('${')));
  const mark = free ?? "'";
  const escaped = text.replace(/[\p{Cc}\p{Cs}\\']/gu, (character) => {
    if (character === "'") return mark === "'" ? "\\'" : character;
    const code = character.charCodeAt(0).toString(16);
    return (
      ESCAPES[character] ?? (code.length > 2 ? `\\u${code}` : `\\x${code.toUpperCase().padStart(2, '0')}`)
    );
  });
  return mark + escaped + mark;
}

export function plural(count: number, noun: string): string {
  return `${count} ${noun}${count === 1 ? '' : 's'}`;
}

/** Arranges many short items in a block that is roughly square on the screen. Returns its rows. */
export function inColumns(items: string[], roomLeft: number, indent: number, alignRight: boolean): string[] {
  const widths = items.map((item) => item.length + 2);
  const total = widths.reduce((sum, width) => sum + width, 0);
  const widest = widths.reduce((most, width) => Math.max(most, width), 0);
  if (widest * 3 + indent >= roomLeft || (total / widest <= 5 && widest > 8)) return items;

  const weighted = Math.max(widest - 3 - Math.sqrt(widest - total / items.length), 1);
  const square = Math.round(Math.sqrt(2.5 * weighted * items.length) / weighted);
  const columns = Math.min(square, Math.floor((roomLeft - indent) / widest), 12);
  if (columns <= 1) return items;

  const columnWidths = new Array<number>(columns).fill(0);
  items.forEach(
    (item, at) => (columnWidths[at % columns] = Math.max(columnWidths[at % columns] ?? 0, item.length)),
  );
  const rows: string[] = [];
  for (let start = 0; start < items.length; start += columns) {
    const cells = items.slice(start, start + columns).map((item, column, row) => {
      const width = columnWidths[column] ?? 0;
      if (column === row.length - 1) return alignRight ? item.padStart(width) : item;
      return alignRight ? `${item}, `.padStart(width + 2) : `${item}, `.padEnd(width + 2);
    });
    rows.push(cells.join(''));
  }
  return rows;
}
