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
}

/** All the code that a replica needs. */
export interface Program {
  /** The runtime's own in-realm code: a script that evaluates to the kernel module. */
  readonly prelude: string;
  readonly bundle: Bundle;
}

/** How the source map's names for Lockstep's own modules begin. */
export const RUNTIME_SOURCE = 'lockstep:';
