/** What a failed call did to the service. */
export type Outcome = 'not-executed' | 'failed' | 'unknown';

const OUTCOMES = {
  'bad-request': 'not-executed',
  forbidden: 'not-executed',
  'too-large': 'not-executed',
  'unknown-group': 'not-executed',
  'unknown-method': 'not-executed',
  'unknown-member': 'not-executed',
  'key-reused': 'not-executed',
  overloaded: 'not-executed',
  unavailable: 'not-executed',
  deadlock: 'not-executed',
  isolated: 'not-executed',
  conflict: 'not-executed',
  'events-missed': 'not-executed',
  'service-error': 'failed',
  'checkpoint-failed': 'failed',
  'upgrade-failed': 'failed',
  'session-expired': 'unknown',
  'reply-expired': 'unknown',
  stalled: 'unknown',
  interrupted: 'unknown',
  timeout: 'unknown',
  aborted: 'unknown',
} as const satisfies Record<string, Outcome>;

export type CallErrorCode = keyof typeof OUTCOMES;

export function isCallErrorCode(code: unknown): code is CallErrorCode {
  return typeof code === 'string' && Object.hasOwn(OUTCOMES, code);
}

export function outcomeOf(code: CallErrorCode): Outcome {
  return OUTCOMES[code];
}

/** A call that gave no result. If the service threw, `cause` is what it threw. */
export class CallError extends Error {
  readonly code: CallErrorCode;
  readonly outcome: Outcome;

  constructor(code: CallErrorCode, message: string, options: { cause?: unknown; outcome?: Outcome } = {}) {
    super(message, options);
    this.code = code;
    this.outcome = options.outcome ?? OUTCOMES[code];
  }

  override get name(): string {
    return 'CallError';
  }
}

/** A call or a wait for a lock that was refused because it would never end. The message gives the cycle. */
export class DeadlockError extends CallError {
  constructor(message: string) {
    super('deadlock', message);
  }

  override get name(): string {
    return 'DeadlockError';
  }
}

export type LockstepErrorCode =
  | 'bad-option'
  | 'bad-service'
  | 'bootstrap-failed'
  | 'engine-changed'
  | 'diverged'
  | 'port-unavailable'
  | 'data-locked'
  | 'data-missing'
  | 'data-damaged'
  | 'data-too-new'
  | 'storage-failed';

/** A reason why a node can't start, or a folder can't be replayed. The message says what to do. */
export class LockstepError extends Error {
  readonly code: LockstepErrorCode;

  constructor(code: LockstepErrorCode, message: string, options?: { cause?: unknown }) {
    super(message, options);
    this.code = code;
  }

  override get name(): string {
    return 'LockstepError';
  }
}

/** The message of anything thrown, from any realm. */
export function messageOf(thrown: unknown): string {
  try {
    const message = (thrown as { message?: unknown } | null | undefined)?.message;
    return typeof message === 'string' ? message : String(thrown);
  } catch {
    return 'a value that has no text form';
  }
}
