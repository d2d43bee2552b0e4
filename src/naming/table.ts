/**
 * Rows in order of name, as plain data. They lie in short runs, so that a change moves few of them, and a row or
 * the start of a page is found by two binary searches. No run is empty.
 */
export type Table<Row extends Named> = Row[][];

interface Named {
  readonly name: string;
}

const MAX_RUN = 256;

/** How many of the items, which are in order, have a name up to and including this one. */
function countUpTo<Item>(items: readonly Item[], nameOf: (item: Item) => string, name: string): number {
  let [low, high] = [0, items.length];
  while (low < high) {
    const middle = (low + high) >>> 1;
    if (nameOf(items[middle] as Item) <= name) low = middle + 1;
    else high = middle;
  }
  return low;
}

/** The run in which a name belongs, its index, and the place in it of the first row with a later name. */
function locate<Row extends Named>(
  table: Table<Row>,
  name: string,
): { run: Row[]; at: number; next: number } {
  const at = Math.max(0, countUpTo(table, (run) => run[0]?.name ?? '', name) - 1);
  const run = table[at] ?? [];
  return { run, at, next: countUpTo(run, (row) => row.name, name) };
}

export function find<Row extends Named>(table: Table<Row>, name: string): Row | undefined {
  const { run, next } = locate(table, name);
  return run[next - 1]?.name === name ? run[next - 1] : undefined;
}

/** Adds a row, or replaces the one of that name. */
export function put<Row extends Named>(table: Table<Row>, row: Row): void {
  const { run, at, next } = locate(table, row.name);
  if (run[next - 1]?.name === row.name) run[next - 1] = row;
  else run.splice(next, 0, row);
  table[at] = run;
  if (run.length > MAX_RUN) table.splice(at + 1, 0, run.splice(MAX_RUN / 2));
}

/** The table must have a row of that name. */
export function remove<Row extends Named>(table: Table<Row>, name: string): void {
  const { run, at, next } = locate(table, name);
  run.splice(next - 1, 1);
  if (run.length === 0) table.splice(at, 1);
}

/** The first `count` rows whose names come after this one, which need not be in the table. */
export function rowsAfter<Row extends Named>(table: Table<Row>, name: string, count: number): Row[] {
  const { run, at, next } = locate(table, name);
  const rows = run.slice(next, next + count);
  for (let index = at + 1; index < table.length && rows.length < count; index++)
    rows.push(...(table[index] ?? []).slice(0, count - rows.length));
  return rows;
}
