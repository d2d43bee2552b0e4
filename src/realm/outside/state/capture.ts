/** Decides, for each object of a checkpoint, whether it is laid over the bootstrap's, made anew, or refused. */
import { types } from 'node:util';
import { messageOf } from '../../../base/errors.js';
import { type Bootstrap, writeSurroundings } from './bootstrap.js';
import { EMPTIABLE, FORMAT_VERSION, isObject, isSameList, isWeak, Kind } from './format.js';
import { Inspector, type Objection, type Parts, plain, type World } from './parts.js';
import { type Paths, Step } from './paths.js';
import type { Sharing } from './sharing.js';
import { type Node, type Plan, type Policy, Writer } from './writer.js';

/** State that no checkpoint can hold. The message gives its path and what to do. */
export class Refusal extends Error {}

/** A `SharedArrayBuffer` in a capture. With `isNew`, a restore has to be given one in its place. */
export interface Shared {
  readonly buffer: SharedArrayBuffer;
  readonly isNew: boolean;
}

/** What has become of the promises that were pending at the seal. A restore forgets it, so no capture may store it. */
export enum Progress {
  /** None has settled or been waited for since. */
  Still,
  Moved,
  Settled,
}

const AWAIT_IT = 'Await that work in onStart(), so that it is part of start-up.';
const IF_CACHE =
  'If it lies in a cache that rebuilds itself, wrap that in transient() from lockstep/service.';
const UNCOPIABLE: Objection = [
  'a function that belongs to its object but uses a private member, super or arguments',
  'Make it a method, or return plain data from getState().',
];
const ON_ORIGINAL: Objection = [
  'a callback that would go on using the original of something that setState() gets a copy of',
  'Have the callback reach it through the service, or return plain data from getState().',
];
/** Lockstep's own roots, with how deep each is copied: the map of timers, each timer and its arguments; a map alone. */
const COPIED_DEPTHS = new Map([
  ['timers', 3],
  ['ports', 1],
  ['endpoints', 1],
]);

export class Capture implements Policy {
  /** The origin of each node. */
  readonly origins: number[] = [];
  readonly shared: Shared[] = [];
  readonly #world: World;
  readonly #bootstrap: Bootstrap;
  /** Only for a service with `getState`. */
  readonly #sharing: Sharing | undefined;
  readonly #progress: Progress;
  readonly #inspector: Inspector;
  readonly #writer: Writer;
  /** Of the bootstrap's objects, those that a restore is to make anew because `getState` gave them. */
  readonly #copied = new Set<unknown>();
  /** Those that it has been told to leave as they are. */
  readonly #referred = new Set<unknown>();
  #sharedNodes: readonly Node[] | undefined;
  #copiedDepth: number | undefined;
  #canResume = false;

  constructor(
    world: World,
    bootstrap: Bootstrap,
    sharing: Sharing | undefined,
    progress: Progress,
    readonly skipsStacks: boolean,
  ) {
    this.#world = world;
    this.#bootstrap = bootstrap;
    this.#sharing = sharing;
    this.#progress = progress;
    this.#inspector = new Inspector(world);
    this.#writer = new Writer(world, this);
  }

  run(roots: Record<string, unknown>): Uint8Array {
    const writer = this.#writer;
    const { nodes, parts, paths, fingerprint } = this.#bootstrap;
    writer.bytes.natural(FORMAT_VERSION);
    writer.bytes.bytes(fingerprint);
    const sharing = this.#sharing;
    if (sharing && roots['getState()'] === sharing.service) {
      throw new Refusal(
        'getState() returns the service itself, whose fields it would not save. Return them, as in { ...this }, or remove both hooks.',
      );
    }
    if (sharing && roots['getUpdate()'] === sharing.service)
      throw new Refusal(
        'getUpdate() returns the service itself, whose fields it would not save. Return what changed.',
      );
    if (sharing) {
      // Compiled classes keep their private fields in these.
      parts.forEach(({ kind }, id) => {
        const node = nodes[id] as object;
        if (isWeak(kind) && !this.#world.transients.has(node)) writer.watch(node, kind === Kind.WeakMap);
      });
    }
    for (const [name, value] of Object.entries(roots)) {
      this.#copiedDepth = COPIED_DEPTHS.get(name);
      writer.root(name, value);
      if (sharing) writer.weakEntries(false);
    }
    if (sharing) {
      if ('getState()' in roots) this.#checkStartUp(sharing);
      for (const node of writer.nodes) {
        if (typeof node === 'function' && (this.#copied.has(node) || this.#world.standIns.has(node)))
          writer.standIn(node);
      }
      return writer.finish();
    }

    writeSurroundings(writer, this.#world, this.#world.builtIns.changes());
    if (this.#canResume && this.#world.pending.size > 0) {
      // A suspended function of the bootstrap may hold any of its objects, though nothing else does any more.
      const hidden = new Set<number>();
      nodes.forEach((node, id) => {
        const parent = paths.parentOf(id);
        if (hidden.has(parent) || this.#world.transients.has(nodes[parent] as object)) hidden.add(id);
        else if (!writer.ids.has(node))
          writer.include(node, Step.Text, `what was ${paths.describe(id)} at start-up`);
      });
      writer.weakEntries(true);
    }
    for (const [number, copy] of this.#world.remade) if (writer.ids.has(copy)) writer.remade(number, copy);
    return writer.finish();
  }

  get paths(): Paths {
    return this.#writer.paths;
  }

  plan(node: Node, id: number): Plan {
    const plan = this.#plan(node, id);
    this.origins.push(plan.origin);
    if (plan.parts.kind === Kind.Buffer && types.isSharedArrayBuffer(node))
      this.shared.push({ buffer: node, isNew: plan.origin === 0 });
    return plan;
  }

  #plan(node: Node, id: number): Plan {
    const number = this.#bootstrap.ids.get(node);
    if (typeof node !== 'symbol' && this.#world.transients.has(node))
      return this.#transient(node, id, number);
    if (number !== undefined && this.#sharing && this.#isReferred(this.#sharing, node, id, number)) {
      return { parts: plain(Kind.Reference), origin: number + 1 };
    }
    const parts = this.#inspector.partsOf(node);
    if (parts.never) this.refuse(id, parts.never);
    if (number === undefined || this.#copied.has(node)) {
      if (parts.late) this.refuse(id, number === undefined ? parts.late : UNCOPIABLE);
      return { parts, origin: 0 };
    }

    const sealed = this.#bootstrap.parts[number];
    if (sealed?.waits) return this.#waiting(node, id, number, parts);
    if (parts.kind !== Kind.Proxy && !isSameList(parts.made, sealed?.made ?? [])) {
      this.refuse(id, ['code with a variable that was initialised only after start-up', AWAIT_IT]);
    }
    return { parts, origin: number + 1 };
  }

  sharedNodes(): readonly Node[] {
    const sharing = this.#sharing;
    if (sharing === undefined) return [];
    const { nodes, parts } = this.#bootstrap;
    const isShared = (node: Node, number: number): boolean =>
      this.#referred.has(node) || (!parts[number]?.waits && !this.#isCopy(sharing, node, number));
    return (this.#sharedNodes ??= nodes.filter(isShared));
  }

  pin(): void {
    return;
  }

  refuse(id: number, [what, advice]: Objection): never {
    throw new Refusal(
      `${this.#writer.paths.describe(id)} is ${what}, which a checkpoint can't hold. ${advice} ${IF_CACHE}`,
    );
  }

  /** The same state would stop every replica, and again after each restart, so this too is a refusal. */
  fail(id: number, error: unknown): never {
    if (error instanceof Refusal) throw error;
    const isLimit = error instanceof RangeError;
    this.refuse(id, [
      `${isLimit ? 'beyond a limit of the engine' : 'a value that failed to be read'} (${messageOf(error)})`,
      isLimit ? 'Keep less, or split it among several groups.' : 'Keep the data that it works from instead.',
    ]);
  }

  #transient(node: object, id: number, number: number | undefined): Plan {
    if (number !== undefined) return { parts: plain(Kind.Transient), origin: number + 1 };
    const { kind } = this.#inspector.partsOf(node);
    const path = EMPTIABLE.get(kind);
    const prototype = path === undefined ? undefined : Reflect.getPrototypeOf(node);
    if (
      path === undefined ||
      (prototype !== null && prototype !== this.#world.builtIns.find(`globalThis/${path}/prototype`))
    ) {
      const advice =
        'After start-up, only a Map, Set, WeakMap, WeakSet, array or plain object can be made transient.';
      throw new Refusal(
        `${this.#writer.paths.describe(id)} is transient, but a restore can't make an empty one. ${advice}`,
      );
    }
    return { parts: plain(Kind.Transient, [kind, prototype]), origin: 0 };
  }

  /**
   * A restore's bootstrap leaves the same promises pending, with the same functions suspended on them. That is right
   * while none has moved. Once one has, those must never run, so the state gets stand-ins and none of the originals.
   */
  #waiting(node: Node, id: number, number: number, parts: Parts): Plan {
    if (parts.waits && this.#progress === Progress.Still) {
      this.#canResume ||= parts.waits === 'resolver';
      return { parts, origin: number + 1 };
    }
    if (parts.waits === 'promise' || (parts.waits && this.#progress !== Progress.Settled)) {
      const what = parts.late?.[0] ?? 'a promise';
      this.refuse(id, [`${what} from start-up, whose unfinished work has moved on since`, AWAIT_IT]);
    }
    if (this.#bootstrap.pinned.has(node)) {
      this.refuse(id, ['a constant that belongs to a promise which settled only after start-up', AWAIT_IT]);
    }
    return { parts: parts.waits ? plain(Kind.Spent) : parts, origin: 0 };
  }

  /** A restore puts such a promise back as the bootstrap left it, and what settled it does not happen again. */
  #checkStartUp(sharing: Sharing): void {
    if (this.#progress === Progress.Still) return;
    const { ids, parts, paths } = this.#bootstrap;
    for (const value of sharing.fields()) {
      const number = ids.get(value);
      if (number === undefined || parts[number]?.waits !== 'promise' || this.#writer.ids.has(value)) continue;
      if (this.#world.transients.has(value as object) || this.#inspector.partsOf(value as object).waits)
        continue;
      throw new Refusal(
        `${paths.describe(number)} is a promise that settled after start-up. getState() leaves it out, so after a restore it would be pending again. ${AWAIT_IT}`,
      );
    }
  }

  /** `setState` gets a copy of the data that `getState` gave, which shares the bootstrap's code and constants. */
  #isReferred(sharing: Sharing, node: Node, id: number, number: number): boolean {
    const { kind = Kind.Opaque, waits } = this.#bootstrap.parts[number] ?? {};
    if (waits) return false;
    if (kind === Kind.Opaque && this.#inspector.partsOf(node).never) return false;
    let isCopied = this.#isCopy(sharing, node, number);
    const most = this.#copiedDepth;
    if (most !== undefined) {
      let depth = 0;
      for (let at = id; at >= 0 && depth <= most; at = this.#writer.paths.parentOf(at)) depth++;
      isCopied &&= depth <= most && typeof node !== 'function';
      if (typeof node === 'function' && [...sharing.heldBy(node)].some((value) => this.#copied.has(value)))
        this.refuse(id, ON_ORIGINAL);
    }
    (isCopied ? this.#copied : this.#referred).add(node);
    return !isCopied;
  }

  /** Whether a node of the bootstrap is copied if the value of `getState` holds it. */
  #isCopy(sharing: Sharing, node: Node, number: number): boolean {
    const { kind = Kind.Opaque, made = [] } = this.#bootstrap.parts[number] ?? {};
    if (!isObject(node) || isWeak(kind) || kind === Kind.Opaque || sharing.landmarks.has(node)) return false;
    if (typeof node !== 'function' || types.isProxy(node)) return true;
    // An arrow function in a field, say, has to follow its object into the copy.
    return sharing.carriesData(node) || made.some((value) => this.#copied.has(value));
  }
}
