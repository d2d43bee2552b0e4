import { CallError, messageOf } from './errors.js';
import { MAX_ARGUMENTS, MAX_ARGUMENTS_LENGTH } from './limits.js';
import { encodeValue } from './value.js';

/** Methods that Lockstep calls, and nobody else may. */
export const HOOKS = [
  'onStart',
  'isAlive',
  'getState',
  'setState',
  'getUpdate',
  'setUpdate',
  'onUpgrade',
] as const;

/** Marks a return type whose caller gets a `T` later. It exists in types only. */
export interface AnsweredLater<T> {
  readonly '~answer': T;
}

type Answer<Result> = Result extends AnsweredLater<infer T> ? T : Result;
type Instance<Service> = Service extends abstract new (...args: never) => infer Made ? Made : Service;
type Hidden = (typeof HOOKS)[number] | `_${string}` | symbol | 'then';
type Method = (...args: never) => unknown;

/** The methods of a service that can be called from outside, each returning a promise. */
export type Remote<Service, Of = Instance<Service>> = {
  readonly [
    Name in keyof Of as Name extends Hidden ? never : Of[Name] extends Method ? Name : never
  ]: Of[Name] extends (...args: infer Args) => infer Result
    ? (...args: Args) => Promise<Answer<Awaited<Result>>>
    : never;
};

/** One member's part of the answer to a call with `replies: 'all'`. */
export type MemberReply<Result> = { readonly member: string } & (
  { readonly result: Result } | { readonly error: Error }
);

export type RemoteAll<Service> = {
  readonly [Name in keyof Remote<Service>]: Remote<Service>[Name] extends (
    ...args: infer Args
  ) => Promise<infer Result>
    ? (...args: Args) => Promise<MemberReply<Result>[]>
    : never;
};

/** The methods of a service, less those in `Without`, each returning `Result`. */
export type Requests<Service, Result, Without = Hidden, Of = Instance<Service>> = {
  readonly [
    Name in keyof Of as Name extends Without ? never : Of[Name] extends Method ? Name : never
  ]: Of[Name] extends (...args: infer Args) => unknown ? (...args: Args) => Result : never;
};

/** For callers that give no class: any method, with any arguments. */
export type Untyped = Record<string, (...args: unknown[]) => unknown>;

/** Names that the language looks up by itself, on `await`, `JSON.stringify` or `String()`. */
export function isImplicitName(name: string): boolean {
  return name === 'then' || name === 'toJSON' || name in Object.prototype;
}

export function encodeArguments(args: readonly unknown[]): string {
  if (args.length > MAX_ARGUMENTS) {
    const advice = 'To pass one array, wrap it: [[1, 2, 3]].';
    throw new CallError(
      'too-large',
      `A call takes at most ${MAX_ARGUMENTS} arguments, not ${args.length}. ${advice}`,
    );
  }
  try {
    return encodeValue(args, 'arguments', MAX_ARGUMENTS_LENGTH);
  } catch (error) {
    throw new CallError(
      error instanceof RangeError ? 'too-large' : 'bad-request',
      `The call's ${messageOf(error)}.`,
    );
  }
}
