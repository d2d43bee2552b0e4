/** Reads the bytes of a checkpoint's state into records. See format.ts. */
import type { BuiltIns } from './built-ins.js';
import { ByteReader } from './bytes.js';
import { ACCESSOR, FORMAT_VERSION, hasProperties, Kind, Tag, UNSET } from './format.js';

/** Stands for a node, which may not have been made yet. */
export class Link {
  readonly #id: number;

  constructor(id: number) {
    this.#id = id;
  }

  /** Undefined for any other value. Unlike `instanceof`, this runs no proxy's trap. */
  static idOf(value: unknown): number | undefined {
    return typeof value === 'object' && value !== null && #id in value ? value.#id : undefined;
  }
}

export interface Property {
  readonly key: unknown;
  readonly flags: number;
  /** The value, or the getter. */
  readonly value: unknown;
  readonly setter: unknown;
}

export interface Shape {
  readonly prototype: unknown;
  readonly extensible: boolean;
  readonly properties: readonly Property[];
}

export interface NodeRecord {
  readonly kind: Kind;
  readonly origin: number;
  readonly made: readonly unknown[];
  readonly items: readonly unknown[];
  readonly bytes: Uint8Array | undefined;
  readonly shape: Shape | undefined;
  readonly brands: readonly { readonly type: unknown; readonly values: readonly unknown[] }[];
}

/** The built-in `object` has these properties in place of its own, and lacks the keys `removed`. */
export interface ChangeRecord {
  readonly object: unknown;
  readonly shape: Shape;
  readonly removed: readonly unknown[];
}

/** What a restore lays over a bootstrap. */
export type State = Pick<Records, keyof Records>;

const NONE: readonly never[] = [];

export class Records {
  readonly fingerprint: Uint8Array;
  readonly nodes: NodeRecord[] = [];
  readonly standIns: unknown[] = [];
  readonly remade: [number: number, copy: unknown][] = [];
  readonly roots = new Map<string, unknown>();
  readonly weakEntries: [collection: unknown, key: unknown, value: unknown][] = [];
  readonly changes: ChangeRecord[] = [];
  readonly #input: ByteReader;
  readonly #builtIns: BuiltIns;
  readonly #link: (id: number) => Link;
  readonly #names: string[] = [];
  readonly #found: unknown[] = [];

  constructor(bytes: Uint8Array, builtIns: BuiltIns, link = (id: number): Link => new Link(id)) {
    this.#link = link;
    const input = (this.#input = new ByteReader(bytes));
    this.#builtIns = builtIns;
    const version = input.natural();
    if (version !== FORMAT_VERSION) {
      throw new Error(
        `The checkpoint's state has format ${version}, and this Lockstep reads ${FORMAT_VERSION}. Upgrade Lockstep.`,
      );
    }
    this.fingerprint = input.bytes();
    for (let kind = input.member(Kind); kind !== Kind.End; kind = input.member(Kind)) {
      if (kind === Kind.Root) this.roots.set(input.string(), this.#value());
      else if (kind === Kind.StandIn) this.standIns.push(this.#value());
      else if (kind === Kind.Remade) this.remade.push([input.natural(), this.#value()]);
      else if (kind === Kind.WeakEntry) this.weakEntries.push([this.#value(), this.#value(), this.#value()]);
      else if (kind === Kind.BuiltIn)
        this.changes.push({ object: this.#value(), shape: this.#shape(), removed: this.#list() });
      else this.nodes.push(this.#node(kind));
    }
    if (!input.isAtEnd) throw input.damaged();
  }

  #node(kind: Kind): NodeRecord {
    const origin = this.#input.natural();
    const made = this.#list();
    const items = this.#list();
    const bytes = kind === Kind.Buffer ? this.#input.bytes() : undefined;
    const shape = hasProperties(kind) ? this.#shape() : undefined;
    let brands: NodeRecord['brands'] = NONE;
    while ((shape !== undefined || kind === Kind.Proxy) && this.#input.byte() === 1) {
      brands = [...brands, { type: this.#value(), values: this.#list() }];
    }
    return { kind, origin, made, items, bytes, shape, brands };
  }

  #shape(): Shape {
    const prototype = this.#value();
    const extensible = this.#input.byte() === 1;
    const properties: Property[] = [];
    for (let count = this.#input.natural(); count > 0; count--) {
      const key = this.#value();
      const flags = this.#input.byte();
      properties.push({
        key,
        flags,
        value: this.#value(),
        setter: flags & ACCESSOR ? this.#value() : undefined,
      });
    }
    return { prototype, extensible, properties };
  }

  #list(): readonly unknown[] {
    let count = this.#input.natural();
    if (count === 0) return NONE;
    const values: unknown[] = [];
    for (; count > 0; count--) values.push(this.#value());
    return values;
  }

  #value(): unknown {
    const input = this.#input;
    const tag = input.member(Tag);
    switch (tag) {
      case Tag.Undefined:
        return undefined;
      case Tag.Null:
        return null;
      case Tag.False:
      case Tag.True:
        return tag === Tag.True;
      case Tag.Natural:
        return input.natural();
      case Tag.Double:
        return input.double();
      case Tag.NaN:
        return NaN;
      case Tag.BigInt: {
        const digits = input.string();
        return digits.startsWith('-') ? -BigInt(`0x${digits.slice(1)}`) : BigInt(`0x${digits}`);
      }
      case Tag.String:
        return input.string();
      case Tag.KnownName:
        return this.#known(this.#names);
      case Tag.NewName:
        this.#names.push(input.string());
        return this.#names.at(-1);
      case Tag.Registered:
        return Symbol.for(input.string());
      case Tag.KnownBuiltIn:
        return this.#known(this.#found);
      case Tag.NewBuiltIn:
        this.#found.push(this.#builtIns.find(input.string()));
        return this.#found.at(-1);
      case Tag.Node:
        return this.#link(input.natural());
      case Tag.Unset:
        return UNSET;
    }
  }

  #known(earlier: readonly unknown[]): unknown {
    const value = earlier[this.#input.natural()];
    if (value === undefined) throw this.#input.damaged();
    return value;
  }
}
