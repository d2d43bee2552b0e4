/** A service and all that it imports, ready to run in a realm. It is stored with the log, as JSON. */
export interface Bundle {
  /**
   * Hex digits that identify the user's sources. Moving the project, or changing Lockstep's version, leaves it
   * as it is; changing the service, a package that it imports or the options that it is compiled with
   * does not.
   */
  readonly id: string;
  /** The base name of the service's file. */
  readonly entry: string;
  /** A script that evaluates to a `BundleMain`. */
  readonly code: string;
  /** The source map of `code`, with paths relative to the service's folder. */
  readonly map: string;
  /** For a debugger: the text of the user's own files, by their names in `map`. Older bundles lack it. */
  readonly sources?: Readonly<Record<string, string>>;
  /** Absent unless the service imports a `'use effects'` module, or names a file for piscina. */
  readonly outside?: OutsideCode;
  /** If it imports `node:worker_threads`: each script that it may start, or why that can't run, by its virtual path. */
  readonly threads?: Readonly<Record<string, Bundle | string>>;
}

/** A module for plain Node. Its default export has, under the name of each of its modules, a function that loads it. */
export interface Unit {
  /** It has to be given its place first: see places.ts. */
  readonly code: string;
  readonly map: string;
}

/** The code that runs outside the realm. */
export interface OutsideCode {
  /** Where the service's file lay. It is no part of the bundle's id. */
  readonly folder: string;
  /** One for each file of tasks, by the path that the service knows it by, and `EFFECTS_UNIT`. */
  readonly units: Readonly<Record<string, Unit>>;
}

/** All `'use effects'` modules are one unit, so that they share the modules that they import. */
export const EFFECTS_UNIT = 'effects';

/** All the code that a replica needs. */
export interface Program {
  /** The runtime's own in-realm code: a script that evaluates to the kernel module. */
  readonly prelude: string;
  readonly bundle: Bundle;
}

/** How the source map's names for Lockstep's own modules begin. */
export const RUNTIME_SOURCE = 'lockstep:';
