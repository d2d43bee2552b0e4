import {
  decodedMappings,
  encodedMappings,
  originalPositionFor,
  presortedDecodedMap,
  type SourceMapSegment,
  TraceMap,
} from '@jridgewell/trace-mapping';

/**
 * Insertions into mapped code. None holds a line break, so the map needs only its columns shifted, which is
 * exact and far quicker than composing two maps.
 */
export class Edits {
  readonly #code: string;
  readonly #json: object;
  readonly #map: TraceMap;
  readonly #lineStarts = [0];
  readonly #insertions: { readonly offset: number; readonly text: string }[] = [];

  constructor(code: string, map: string) {
    this.#code = code;
    this.#json = JSON.parse(map) as object;
    this.#map = new TraceMap(map);
    for (const { index, 0: end } of code.matchAll(/\r\n|[\n\r\u2028\u2029]/g)) {
      this.#lineStarts.push(index + end.length);
    }
  }

  /** Texts at one offset come out in the order of these calls. */
  insert(offset: number, text: string): void {
    this.#insertions.push({ offset, text });
  }

  /** Where the code at `offset` came from, and its name there if the bundler changed it. */
  origin(offset: number): { at: string; name: string | null } {
    let [low, high] = [0, this.#lineStarts.length];
    while (high - low > 1) {
      const middle = (low + high) >> 1;
      if ((this.#lineStarts[middle] ?? 0) <= offset) low = middle;
      else high = middle;
    }
    const column = offset - (this.#lineStarts[low] ?? 0);
    const { source, line, name } = originalPositionFor(this.#map, { line: low + 1, column });
    const file = source?.replace(/^.*node_modules\//, '');
    return { at: file === undefined ? 'generated code' : `${file}:${line ?? 0}`, name };
  }

  /** The sources that are neither a package's nor Lockstep's, as `origin` names them. */
  ownFiles(): string[] {
    return this.#map.resolvedSources.filter((source) => !/node_modules\/|^lockstep:|^<define:/.test(source));
  }

  /** Where the code at each of these offsets will be, after the insertions so far. */
  moved(offsets: readonly number[]): Map<number, number> {
    const insertions = this.#insertions.toSorted((a, b) => a.offset - b.offset);
    const moved = new Map<number, number>();
    let [next, shift] = [0, 0];
    for (const offset of offsets.toSorted((a, b) => a - b)) {
      for (let at = insertions[next]; at && at.offset <= offset; at = insertions[++next])
        shift += at.text.length;
      moved.set(offset, offset + shift);
    }
    return moved;
  }

  apply(): { code: string; map: string } {
    const insertions = this.#insertions.toSorted((a, b) => a.offset - b.offset);
    let code = '';
    let copied = 0;
    for (const { offset, text } of insertions) {
      code += this.#code.slice(copied, offset) + text;
      copied = offset;
    }
    code += this.#code.slice(copied);

    let next = 0;
    const lines = decodedMappings(this.#map).map((segments, line) => {
      const start = this.#lineStarts[line] ?? Infinity;
      let shift = 0;
      return segments.map((segment) => {
        for (let at = insertions[next]; at && at.offset <= start + segment[0]; at = insertions[++next]) {
          if (at.offset >= start) shift += at.text.length;
        }
        return segment.with(0, segment[0] + shift) as SourceMapSegment;
      });
    });
    const mappings = encodedMappings(
      presortedDecodedMap({ version: 3, names: [], sources: [], mappings: lines }),
    );
    return { code, map: JSON.stringify({ ...this.#json, mappings }) };
  }
}
