/**
 * Places events from left to right. Events cluster within a millisecond while outages last seconds, so distance
 * keeps only their order: each instant lies as far left as it can, with room for every label before it.
 */
import type { Shown } from './excerpt.js';
import type { Track } from './lanes.js';

const MARGIN_PX = 12;
/** The step from one instant to the next shares this out, so that a short run isn't cramped. */
const ROOM_PX = 700;
const MIN_STEP_PX = 6;
const MAX_STEP_PX = 48;
/** The advance of the marks' monospaced font, and what a mark takes beside its text. */
const CHARACTER_PX = 6.7;
const PADDING_PX = 12;
/** A stretch this long with no event is marked as cut. */
const IDLE_MS = 100;
const IDLE_PX = 56;

export interface Axis {
  readonly width: number;
  /** The place of each time at which something is shown, in order. */
  readonly places: ReadonlyMap<number, number>;
  readonly idles: readonly { readonly left: number; readonly width: number; readonly ms: number }[];
  readonly extentOf: (item: Shown) => readonly [left: number, right: number];
}

function widthOf({ label }: Shown): number {
  return Math.ceil(Math.max(...label.map((line) => line.length)) * CHARACTER_PX) + PADDING_PX;
}

interface Instant {
  readonly points: { readonly item: Shown; readonly track: Track }[];
  readonly ending: Shown[];
}

function instantsOf(tracks: readonly Track[]): [number, Instant][] {
  const instants = new Map<number, Instant>();
  const instantAt = (time: number): Instant => {
    const instant = instants.get(time) ?? { points: [], ending: [] };
    instants.set(time, instant);
    return instant;
  };
  for (const track of tracks) {
    for (const item of track.items) {
      const { at, until = at, retries } = item;
      for (const time of [at, ...retries]) instantAt(time);
      if (until <= at) instantAt(at).points.push({ item, track });
      else if (until < Infinity) instantAt(until).ending.push(item);
    }
  }
  return [...instants].sort(([a], [b]) => a - b);
}

export function axisOf(tracks: readonly Track[]): Axis {
  const places = new Map<number, number>();
  const idles: Axis['idles'][number][] = [];
  /** Points of one lane and one instant stand side by side, so each has a place of its own. */
  const lefts = new Map<Shown, number>();
  const free = new Map<Track, number>();
  const leftOf = (item: Shown): number => lefts.get(item) ?? places.get(item.at) ?? 0;
  const instants = instantsOf(tracks);
  const step = Math.max(MIN_STEP_PX, Math.min(MAX_STEP_PX, Math.floor(ROOM_PX / instants.length)));
  let [x, last] = [MARGIN_PX - step, Infinity];
  for (const [time, { points, ending }] of instants) {
    const isIdle = time - last >= IDLE_MS;
    x = Math.max(
      x + step + (isIdle ? IDLE_PX + MIN_STEP_PX : 0),
      ...ending.map((item) => leftOf(item) + widthOf(item)),
      ...points.map(({ track }) => free.get(track) ?? 0),
    );
    if (isIdle) idles.push({ left: x - MIN_STEP_PX - IDLE_PX, width: IDLE_PX, ms: time - last });
    const place = x;
    places.set(time, place);
    for (const { item, track } of points) {
      const left = Math.max(place, free.get(track) ?? 0);
      lefts.set(item, left);
      free.set(track, left + widthOf(item));
      x = Math.max(x, left);
    }
    last = time;
  }
  const ends = tracks.flatMap(({ items }) => items.map((item) => leftOf(item) + widthOf(item)));
  const width = Math.max(x, ...ends) + MARGIN_PX;
  const extentOf = (item: Shown): [number, number] => {
    const { at, until = at } = item;
    return [leftOf(item), until <= at ? leftOf(item) + widthOf(item) : (places.get(until) ?? width)];
  };
  return { width, places, idles, extentOf };
}
