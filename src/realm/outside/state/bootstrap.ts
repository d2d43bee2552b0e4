/**
 * Numbers the objects that the bootstrap made, in the order of a walk that does not enter built-ins. A restore runs
 * the same bootstrap and the same walk, so a number means the same object there. The fingerprint checks that.
 */
import { createHash } from 'node:crypto';
import type { Change } from './built-ins.js';
import { FORMAT_VERSION, Kind } from './format.js';
import { Inspector, type Parts, type World } from './parts.js';
import { type Paths, Step } from './paths.js';
import { type Node, type Plan, type Policy, Writer } from './writer.js';

const FINGERPRINT_BYTES = 16;

/** Writes what service code can reach other than from the roots. */
export function writeSurroundings(writer: Writer, world: World, changes: readonly Change[]): void {
  const { code, brands } = world;
  for (const cell of code.moduleCells) writer.include(cell, Step.Variable, code.variable(cell.id));
  for (const [type, { site }] of brands) writer.include(type, Step.Text, `a class (${code.site(site).at})`);
  for (const change of changes) writer.builtIn(change);
  writer.weakEntries(true);
}

export class Bootstrap implements Policy {
  readonly nodes: readonly Node[];
  readonly ids: ReadonlyMap<unknown, number>;
  readonly paths: Paths;
  readonly fingerprint: Uint8Array;
  /** The state at the seal, which an upgrade compares with. Its records have no true origin. */
  readonly state: Uint8Array;
  /** What each node was at the seal. */
  readonly parts: Pick<Parts, 'kind' | 'made' | 'waits'>[] = [];
  /** Nodes that are held where nothing can be put in their place. */
  readonly pinned = new Set<Node>();
  readonly #inspector: Inspector;

  constructor(world: World, roots: Record<string, unknown>) {
    this.#inspector = new Inspector(world);
    const writer = new Writer(world, this);
    writer.bytes.natural(FORMAT_VERSION);
    writer.bytes.bytes(new Uint8Array());
    for (const [name, value] of Object.entries(roots)) writer.root(name, value);
    // The order of a built-in's keys depends on the engine.
    const changes = world.builtIns.changes();
    for (const { set } of changes)
      set.sort((a, b) => Number(String(a) > String(b)) - Number(String(a) < String(b)));
    writeSurroundings(writer, world, changes);
    ({ nodes: this.nodes, ids: this.ids, paths: this.paths } = writer);
    this.state = writer.finish();

    const outline = this.parts.map(({ kind, made }, id) => {
      const isCode = kind === Kind.Closure || kind === Kind.Class || kind === Kind.Cell;
      return `${writer.paths.outline(id)} ${kind} ${isCode ? (made[0] as number) : ''}`;
    });
    this.fingerprint = createHash('sha256')
      .update(outline.join('\n'))
      .digest()
      .subarray(0, FINGERPRINT_BYTES);
  }

  plan(node: Node): Plan {
    const parts = this.#inspector.partsOf(node);
    this.parts.push({ kind: parts.kind, made: parts.made, waits: parts.waits });
    return { parts, origin: 1 };
  }

  pin(node: Node): void {
    this.pinned.add(node);
  }

  /** What can't be captured at the seal may be gone by the first checkpoint. */
  refuse(): void {
    return;
  }

  fail(_: number, error: unknown): never {
    throw error;
  }
}
