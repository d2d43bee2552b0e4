/**
 * A checkpoint's state: a header, then records up to `End`. Numbers here are stored, so none may change its meaning.
 *
 *     header   version, fingerprint of the bootstrap
 *     node     kind, origin, made, items, [bytes], [prototype, extensible, properties, brands]
 *     root     Root, name, value
 *     entry    WeakEntry, collection, key, value
 *     stand-in StandIn, a new function that counts as the bootstrap's
 *     remade   Remade, a number at the seal, the object that an upgrade made in that node's place
 *     built-in BuiltIn, object, prototype, extensible, properties, removed keys
 *
 * Nodes are numbered in the order of their records. An origin is 0, or 1 more than the node's number at the seal.
 */
export const FORMAT_VERSION = 1;

export enum Kind {
  End = 0,
  Root = 1,
  WeakEntry = 2,
  BuiltIn = 3,
  StandIn = 4,
  Remade = 5,
  // Nodes with no properties.
  /** An object of the bootstrap, left as it is. */
  Reference = 8,
  Transient = 9,
  Symbol = 10,
  /** A variable that closures share. */
  Cell = 11,
  Proxy = 12,
  // Nodes with properties.
  Object = 16,
  Array = 17,
  Arguments = 18,
  Error = 19,
  Map = 20,
  Set = 21,
  WeakMap = 22,
  WeakSet = 23,
  Date = 24,
  RegExp = 25,
  Boxed = 26,
  Buffer = 27,
  View = 28,
  Promise = 29,
  Closure = 30,
  Class = 31,
  Bound = 32,
  Revoker = 33,
  /** The resolve or reject function of a promise that has settled. */
  Spent = 34,
  /** An object of the bootstrap whose hidden part has not changed. */
  Opaque = 35,
}

/** What a `Buffer` that is a `SharedArrayBuffer` was made from, in place of a greatest length. */
export const SHARED = 'shared';

/** The kinds that can be transient when made after the bootstrap, each with the name of its class. */
export const EMPTIABLE = new Map([
  [Kind.Object, 'Object'],
  [Kind.Array, 'Array'],
  [Kind.Map, 'Map'],
  [Kind.Set, 'Set'],
  [Kind.WeakMap, 'WeakMap'],
  [Kind.WeakSet, 'WeakSet'],
]);

export function hasProperties(kind: Kind): boolean {
  return kind >= Kind.Object;
}

export function isWeak(kind: Kind): boolean {
  return kind === Kind.WeakMap || kind === Kind.WeakSet;
}

export enum Tag {
  Undefined = 0,
  Null = 1,
  False = 2,
  True = 3,
  Natural = 4,
  Double = 5,
  NaN = 6,
  BigInt = 7,
  String = 8,
  /** A key that was written before, by its number. */
  KnownName = 9,
  NewName = 10,
  Registered = 11,
  KnownBuiltIn = 12,
  NewBuiltIn = 13,
  Node = 14,
  Unset = 15,
}

export const WRITABLE = 1;
export const ENUMERABLE = 2;
export const CONFIGURABLE = 4;
export const ACCESSOR = 8;
/** On a property named `stack`. See stacks.ts. */
export const UNUSUAL_STACK = 16;
export const ORDINARY = WRITABLE | ENUMERABLE | CONFIGURABLE;

/** Stands for the value of a variable that is not initialised. */
export const UNSET = Symbol('unset');

/** A descriptor whose accessors are plain values. */
export interface Descriptor {
  readonly value?: unknown;
  readonly get?: unknown;
  readonly set?: unknown;
  readonly writable?: boolean;
  readonly enumerable?: boolean;
  readonly configurable?: boolean;
}

export type Key = string | symbol;

export function isObject(value: unknown): value is object {
  return typeof value === 'function' || (typeof value === 'object' && value !== null);
}

export function isSameList(a: readonly unknown[], b: readonly unknown[]): boolean {
  return a.length === b.length && a.every((value, index) => Object.is(value, b[index]));
}
