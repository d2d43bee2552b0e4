/**
 * What library code may ask of the runtime. Stored bundles keep calling this, so nothing here may be removed or
 * change its result.
 */
import type { Policy, Target } from '../../base/effects.js';
import type { CrewSystem } from './threads/contract.js';

/** Pure functions of the host. Each keeps no state, and returns a primitive or bytes. */
export interface Natives {
  /** `file:line:column` in the user's sources, for a place in the bundle. Lines and columns count from 1. */
  locate(line: number, column: number): string | undefined;
  hash(algorithm: string, data: Uint8Array): Uint8Array;
  hmac(algorithm: string, key: Uint8Array, data: Uint8Array): Uint8Array;
  pbkdf2(
    algorithm: string,
    password: Uint8Array,
    salt: Uint8Array,
    rounds: number,
    length: number,
  ): Uint8Array;
  /** `costs` is Node's options as JSON. */
  scrypt(password: Uint8Array, salt: Uint8Array, length: number, costs: string): Uint8Array;
  equalBytes(left: Uint8Array, right: Uint8Array): boolean;
  encodeUtf8(text: string): Uint8Array;
  /** A byte-order mark is kept. */
  decodeText(encoding: 'utf-8' | 'utf-16le' | 'utf-16be', bytes: Uint8Array, fatal: boolean): string;
  /** `UrlParts` as JSON, or undefined for an invalid URL. */
  parseUrl(input: string, base: string | undefined): string | undefined;
  /** `UrlParts` as JSON, after setting one part. */
  changeUrl(href: string, part: string, value: string): string;
  /** Empties the buffer for good, as a transfer does. */
  detach(buffer: ArrayBuffer): undefined;
  /** Asks the function of this name in Node's `util.types`. */
  isType(test: string, value: unknown): boolean;
}

export type Native = <Name extends keyof Natives>(
  name: Name,
  ...args: Parameters<Natives[Name]>
) => ReturnType<Natives[Name]>;

/** As much of an `AbortSignal` as an effect needs. */
export interface Signal {
  readonly aborted: boolean;
  readonly reason: unknown;
  addEventListener(type: 'abort', listener: () => void): void;
  removeEventListener(type: 'abort', listener: () => void): void;
}

export const WITH_OPTIONS = Symbol.for('lockstep.withOptions');

/** A function that stands for an effect. `effect()` asks it for another like it. */
export interface WithOptions {
  readonly [WITH_OPTIONS]: (policy: Policy, signals: readonly Signal[]) => WithOptions;
}

/** `__lockstep.system`. */
export interface System {
  readonly native: Native;
  readonly crew: CrewSystem;
  readonly reportUncaught: (where: string, thrown: unknown) => void;
  /** Stands in for a `require` or `import()` that the bundler could not follow. */
  readonly refuseImport: (specifier: unknown) => never;
  /** Stands in for each member of `WebAssembly`. */
  readonly refuseWebAssembly: () => never;
  /** Settles as the effect does, or rejects at once with the reason of a signal that is aborted. */
  readonly startEffect: (
    target: Target,
    policy: Policy,
    args: readonly unknown[],
    signals: readonly Signal[],
  ) => Promise<unknown>;
  /** Throws a `CallError` that says which part of `name` can't be sent. */
  readonly encodeForEffect: (value: unknown, name: string) => string;
}

export const URL_PARTS = [
  'href',
  'origin',
  'protocol',
  'username',
  'password',
  'host',
  'hostname',
  'port',
  'pathname',
  'search',
  'hash',
] as const;

export type UrlParts = Record<(typeof URL_PARTS)[number], string>;

export const HASHES = [
  'md5',
  'ripemd160',
  'sha1',
  'sha224',
  'sha256',
  'sha3-224',
  'sha3-256',
  'sha3-384',
  'sha3-512',
  'sha384',
  'sha512',
  'sha512-224',
  'sha512-256',
];
