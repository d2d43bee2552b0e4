/** Picks the part of a run that a page has room for. */
import { printable } from '../../node/print.js';
import type { Item, Words } from './items.js';
import { clip } from './markup.js';

const MAX_ITEMS = 3000;
/** Of those that began before the excerpt and last into it: so many calls, and so many others. */
const MAX_CARRIED = 100;
const MAX_TEXT_LENGTH = 700;
const MAX_LABEL_LENGTH = 38;
const MAX_FAULT_LENGTH = 70;
/** Of a call's retries, the first ones and the last are drawn. */
const MAX_RETRIES = 12;

export interface Shown extends Omit<Item, 'words'>, Words {
  /** Its place on the page. */
  readonly id: number;
  readonly retries: readonly number[];
}

export interface Excerpt {
  readonly items: readonly Shown[];
  /** The times between which nothing is left out. */
  readonly from: number;
  readonly to: number;
  /** How many are left out. */
  readonly earlier: number;
  readonly later: number;
}

function show({ words, retries = [], ...item }: Item, id: number): Shown {
  const { label, text } = words();
  return {
    ...item,
    id,
    retries: retries.filter((_, index) => index < MAX_RETRIES - 1 || index === retries.length - 1),
    label: label.map((line) =>
      clip(
        printable(line).replace(/[\n\t]/g, ' '),
        item.kind === 'fault' ? MAX_FAULT_LENGTH : MAX_LABEL_LENGTH,
      ),
    ),
    text: clip(printable(text), MAX_TEXT_LENGTH),
  };
}

/** Centred on the first violation, or else ending with the run. What the violation names is kept wherever it is. */
export function excerptOf(all: readonly Item[]): Excerpt {
  const wrong = all.findIndex(({ blame }) => blame === 'first');
  const centre = wrong < 0 ? all.length : wrong;
  const start = Math.max(0, Math.min(centre - MAX_ITEMS / 2, all.length - MAX_ITEMS));
  const [before, within, after] = [
    all.slice(0, start),
    all.slice(start, start + MAX_ITEMS),
    all.slice(start + MAX_ITEMS),
  ];
  const [from, to] = [within[0]?.at ?? 0, within.at(-1)?.at ?? 0];
  const lasting = before.filter(({ until = -Infinity }) => until >= from);
  const carried = new Set([
    ...lasting.filter(({ lane }) => lane.of === 'client').slice(-MAX_CARRIED),
    ...lasting.filter(({ lane }) => lane.of !== 'client').slice(-MAX_CARRIED),
  ]);
  const isKept = (item: Item): boolean =>
    carried.has(item) || item.blame === 'culprit' || item.kind === 'violation';
  const [head, tail] = [before.filter(isKept), after.filter(isKept)];
  return {
    items: [...head, ...within, ...tail].map(show),
    from,
    to,
    earlier: before.length - head.length,
    later: after.length - tail.length,
  };
}
