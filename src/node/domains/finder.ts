/**
 * Finds another domain through this one's naming service.
 *
 * A call's log entry has the domain's name and not its id, so after a restart nothing says where an unanswered call has
 * been. Therefore a name is tied to an id, durably, before its first call leaves, and only the operator unties it.
 */
import type { Cancel, Clock } from '../../base/environment.js';
import { CallError, messageOf } from '../../base/errors.js';
import { encodeArguments } from '../../base/remote.js';
import { failure, type Reply, resultOf } from '../../base/reply.js';
import { isPassingFailure } from '../../base/retrying.js';
import type { Entry } from '../../logging/entries.js';
import { isNamingError } from '../../naming/errors.js';
import type { OnReply } from '../../protocol/backend.js';
import { PING_CALL } from '../../protocol/protocol.js';
import { type Binding, Way, type WayOptions } from './way.js';

const NAMING = 'naming';
const BINDINGS = 'domains';
const TIES = 'domain-ids';
const FRESH_MS = 1000;
const NAMING_TIMEOUT_MS = 5000;

/** Calls a group of this domain, past the interceptors. */
export type Ask = (group: string, entry: Entry, onReply: OnReply) => Cancel | undefined;

export interface FinderOptions extends WayOptions {
  readonly clock: Pick<Clock, 'after' | 'elapsed'>;
  readonly ask: Ask;
}

function isBinding(value: unknown): value is Binding {
  const { id, addresses } = Object(value) as Partial<Record<keyof Binding, unknown>>;
  const hasAddresses = Array.isArray(addresses) && addresses.every((each) => typeof each === 'string');
  return hasAddresses && typeof id === 'string' && /^[\da-z]{1,64}$/.test(id);
}

export class Finder {
  #way: Way | undefined;
  /** Whether the last word of the naming service was that the way may be used. */
  #isGood = false;
  #freshUntil = -Infinity;
  #isClosed = false;
  readonly #waits = new Set<Cancel>();

  constructor(
    private readonly name: string,
    private readonly options: FinderOptions,
  ) {}

  /** Undefined if it has to be looked up. */
  get way(): Way | undefined {
    return this.options.clock.elapsed() < this.#freshUntil ? this.#way : undefined;
  }

  /** Even one that may be out of date. */
  get lastWay(): Way | undefined {
    return this.#isGood ? this.#way : undefined;
  }

  get hasWay(): boolean {
    return this.#way !== undefined;
  }

  doubt(): void {
    this.#freshUntil = -Infinity;
  }

  /** One at a time. It gives `unavailable` if another try may help, and otherwise what the operator has to mend. */
  async lookUp(): Promise<Way | Reply> {
    try {
      await this.#find();
      this.#isGood = true;
    } catch (error) {
      const isPassing = error instanceof CallError && isPassingFailure(error);
      // A naming service that is stopping or changing its leader need not hold calls up.
      this.#isGood &&= isPassing;
      const code = isPassing ? 'unavailable' : error instanceof CallError ? error.code : 'unknown-group';
      if (!this.#isGood) return failure(code, messageOf(error));
    }
    this.#freshUntil = this.options.clock.elapsed() + FRESH_MS;
    return this.#way as Way;
  }

  close(): void {
    this.#isClosed = true;
    for (const cancel of this.#waits) cancel();
    this.#way?.close();
  }

  async #find(): Promise<void> {
    const { name } = this;
    const [binding, tied] = await Promise.all([this.#resolve(BINDINGS), this.#resolve(TIES)]);
    const path = `${BINDINGS}/${name}`;
    const form = '{ id, addresses }, with the id that its GET /ping gives and a list of addresses';
    if (binding === undefined) throw this.#unknown(`Bind ${path} in the group ${NAMING} to ${form}.`);
    if (!isBinding(binding)) throw this.#unknown(`${path} must be bound to ${form}.`);
    const { id, addresses } = binding;
    if (tied !== undefined && tied !== id)
      throw new CallError(
        'conflict',
        `${path} has the id ${id}, but calls have gone to another, and those that are unanswered could run twice. ` +
          `Bind the id in ${TIES}/${name} again, or unbind ${TIES}/${name} to send them to the new one.`,
      );
    const way = this.#wayFor({ id, addresses });
    if (tied !== undefined) return;
    this.#isGood = false;
    // An id that nobody has, as after a slip of the hand, ties nothing.
    resultOf(await new Promise<Reply>((resolve) => way.call(PING_CALL, resolve)));
    await this.#call('createContext', [TIES], { recursive: true });
    await this.#call('bind', [TIES, name], id);
  }

  #wayFor(binding: Binding): Way {
    if (this.#isClosed) throw new CallError('unavailable', 'The node has stopped.');
    const old = this.#way;
    if (old && JSON.stringify(old.binding) === JSON.stringify(binding)) return old;
    try {
      this.#way = new Way(binding, this.options);
    } catch (error) {
      throw this.#unknown(`The addresses in ${BINDINGS}/${this.name} can't be used. ${messageOf(error)}`);
    }
    old?.close();
    return this.#way;
  }

  #resolve(context: string): Promise<unknown> {
    return this.#call('resolve', [context, this.name]);
  }

  /** Resolves to undefined for a name that is not bound. */
  async #call(method: string, ...args: unknown[]): Promise<unknown> {
    const reply = await this.#ask({
      kind: 'call',
      method,
      args: encodeArguments(args),
      identity: { kind: 'none' },
    });
    try {
      return resultOf(reply);
    } catch (error) {
      if (method === 'resolve' && isNamingError(error, 'not-found')) return undefined;
      // Another node has been quicker, or the operator has removed the context.
      const isRace = isNamingError(error, 'already-bound') || isNamingError(error, 'not-found');
      const { code, outcome } = error as CallError;
      if ((method === 'bind' && isRace) || outcome === 'unknown' || isPassingFailure({ code }))
        throw new CallError('unavailable', `${this.name} can't be looked up now. ${messageOf(error)}`);
      const what =
        code === 'unknown-group'
          ? `Serve lockstep/naming as the group ${NAMING}.`
          : `${NAMING}.${method}() failed.`;
      throw this.#unknown(`${what} ${messageOf(error)}`);
    }
  }

  #ask(entry: Entry): Promise<Reply> {
    const { clock, ask } = this.options;
    return new Promise((resolve) => {
      const asking: { cancel?: Cancel | undefined } = {};
      const end = (reply: Reply): void => {
        this.#waits.delete(giveUp);
        cancelTimer();
        resolve(reply);
      };
      const giveUp = (): void => {
        asking.cancel?.();
        end(failure('unavailable', `${NAMING} has not answered.`));
      };
      const cancelTimer = clock.after(NAMING_TIMEOUT_MS, giveUp);
      this.#waits.add(giveUp);
      if (this.#isClosed) giveUp();
      else asking.cancel = ask(NAMING, entry, end);
    });
  }

  #unknown(advice: string): CallError {
    return new CallError('unknown-group', `The domain ${this.name} can't be found. ${advice}`);
  }
}
