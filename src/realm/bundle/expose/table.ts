/**
 * What the transform tells the runtime about a bundle. Stored bundles outlive releases, so this shape and the
 * code that rewrite.ts inserts change only together with `TABLE_VERSION`.
 */
export const TABLE_VERSION = 1;

/** More than any array pattern has elements. */
export const PATTERN_ITEMS = 256;

export interface Table {
  readonly version: number;
  /** Every name that the transform adds starts with this. */
  readonly prefix: string;
  readonly variables: readonly Variable[];
  /** The variables of each scope that has an accessor, in the accessor's order. Scope 0 is the modules'. */
  readonly scopes: readonly (readonly number[])[];
  readonly sites: readonly Site[];
  /** Of all the bundle's tokens. */
  readonly digest: string;
  /** The user's own source files, as `at` names them. */
  readonly files: readonly string[];
}

/** A variable that an inner function uses. */
export interface Variable {
  /** Its name in the bundle. */
  readonly name: string;
  /** Its name in the user's source, where that differs. */
  readonly original?: string;
  /** `file:line` */
  readonly at: string;
  /** Its scope and its place there. Without this it is set once, and each closure reports its value. */
  readonly cell?: readonly [scope: number, index: number];
  /** For a module's variable, a number that grows in the order of the declarations. */
  readonly start?: number;
  /** Service code assigns to it after its declaration. */
  readonly reassigned?: true;
  /** The accessor can't set it. */
  readonly readOnly?: true;
}

/** A function or class in the bundle's text. */
export interface Site {
  readonly form: 'function' | 'method' | 'class';
  readonly at: string;
  /** Its name and those of the functions and classes round it, joined by dots. An anonymous one's is empty. */
  readonly name: string;
  /** Of its tokens, as the source has them. */
  readonly digest: string;
  /** Where its text starts in the bundle. */
  readonly start: number;
  /** Variables from outside it. Its reader gives each one's value, or for a cell its scope's accessor. */
  readonly free?: readonly number[];
  /** The module variables that it uses. */
  readonly module?: readonly number[];
  /** How many arguments it or its constructor needs to meet every default and pattern, if it has any. */
  readonly parameters?: number;
  readonly generator?: true;
  readonly async?: true;
  /** Why a closure of it can't be made again at a restore. */
  readonly bound?: string;
  /** It uses a variable that no accessor reaches. */
  readonly opaque?: true;
  /** A class's private members, in the order of its accessor. */
  readonly privates?: readonly Private[];
  /** The class has an `extends` clause. */
  readonly derived?: true;
  /** The fields that a class declares or assigns. */
  readonly fields?: readonly Field[];
  /** The other properties of `this` that it names, less its methods. */
  readonly mentions?: readonly string[];
}

export interface Field {
  readonly name: string;
  /** Code for its initial value, if that has no effect and needs only the class's module variables. */
  readonly initial?: string;
  /** Its initial value is a function of this site. */
  readonly site?: number;
  /** An instance may well lack it. */
  readonly isLazy?: true;
}

export interface Private {
  readonly name: string;
  readonly static?: true;
  /** Listed only if code takes it as a value. */
  readonly method?: true;
}

/** The end of the text of each function. `Function.prototype.toString` then tells its site at no running cost. */
export function markerOf(prefix: string, site: number): string {
  return `/*${prefix}${site}*/}`;
}
