export type Cell = string | number;

const WIDE = /[\p{sc=Han}\p{sc=Hiragana}\p{sc=Katakana}\p{sc=Hangul}ー]/gu;

/** In a terminal's columns. */
const widthOf = (text: string): number => Array.from(text.replace(/\p{Mn}/gu, '').replace(WIDE, '..')).length;

/** One line a row. A column that has a number is set to the right, and one that has nothing is left out. */
export function table(head: readonly string[], rows: readonly (readonly Cell[])[]): string {
  const columns = head
    .map((title, index) => [title, ...rows.map((row) => row[index] ?? '')])
    .filter((cells) => cells.slice(1).some((cell) => cell !== ''))
    .map((cells) => {
      const texts = cells.map((cell) => cell.toLocaleString('en-US'));
      const width = texts.reduce((most, text) => Math.max(most, widthOf(text)), 0);
      const isNumeric = cells.some((cell) => typeof cell === 'number');
      return texts.map((text) => {
        const padding = ' '.repeat(width - widthOf(text));
        return isNumeric ? padding + text : text + padding;
      });
    });
  return [head, ...rows]
    .map((_, line) =>
      columns
        .map((cells) => cells[line])
        .join('  ')
        .trimEnd(),
    )
    .join('\n');
}
