import { textOf } from '../bytes.js';
import { isObject } from '../kind.js';
import { provideInterfaces } from '../system.js';

/** Each name's position is its legacy code. */
const NAMES =
  `- IndexSize - HierarchyRequest WrongDocument InvalidCharacter - NoModificationAllowed NotFound NotSupported
  InUseAttribute InvalidState Syntax InvalidModification Namespace InvalidAccess - TypeMismatch Security Network
  Abort URLMismatch QuotaExceeded Timeout InvalidNodeType DataClone`
    .split(/\s+/)
    .map((name) => `${name}Error`);

export class DOMException extends Error {
  readonly #name: string;

  constructor(message: unknown = '', options: unknown = 'Error') {
    super(textOf(message), isObject(options) ? options : undefined);
    this.#name = textOf(isObject(options) ? ((options as { name?: unknown }).name ?? 'Error') : options);
  }

  override get name(): string {
    return #name in this ? this.#name : 'Error';
  }

  get code(): number {
    return Math.max(NAMES.indexOf(this.name), 0);
  }
}

provideInterfaces({ DOMException });
