/**
 * The edge between the realm and the code that captures it. That code runs in the host, where service code
 * can't patch its built-ins and where it stays compiled from one realm to the next.
 */

/** Gives the value at `index`, and throws for a variable that is not initialised. */
export type Reader = (index: number) => unknown;
/** Reads variable `index`, or sets variable `~index`. */
export type Accessor = (index: number, value?: unknown) => unknown;
/** The same for the private members of `holder`. */
export type PrivateAccessor = (holder: object, index: number, value?: unknown) => unknown;
export type SetProbe = (probe: ((reader: Reader) => void) | undefined) => void;

/** What an object was made from, where the language gives no way to ask it. */
export type Making =
  | { readonly kind: 'bound'; readonly target: object; readonly values: readonly unknown[] }
  | { readonly kind: 'proxy'; readonly target: object; readonly handler: object; readonly revoke?: object }
  | { readonly kind: 'formatter' }
  | { readonly kind: 'revoker'; readonly proxy: object }
  | {
      readonly kind: 'class';
      readonly site: number;
      readonly reader: Reader | undefined;
      readonly privates: PrivateAccessor | undefined;
      readonly hasBrand: ((value: object) => boolean) | undefined;
    };

/** What the realm lends the host. */
export interface Inside {
  readonly global: object;
  /** Lockstep's own objects, by names that are part of the checkpoint format. */
  readonly runtime: Readonly<Record<string, object>>;
  /** Built-ins that no property of the global object leads to, likewise. */
  readonly hidden: Readonly<Record<string, object>>;
  readonly makingOf: (value: object) => Making | undefined;
  readonly expose: object;
  readonly makeArguments: () => object;
}

export interface Keeper {
  prepare(inside: Inside): void;
  addBundle(table: string, variables: Accessor, setProbe: SetProbe): void;
  /** Called during the bootstrap, for each class whose instances have private members. */
  addBrand(type: object): void;
  markTransient(value: object): void;
  seal(roots: Record<string, unknown>, whole: boolean): void;
  isFromBootstrap(value: object): boolean;
}
