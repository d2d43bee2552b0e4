import type { Cancel } from '../base/environment.js';
import type { FaultCause } from '../base/events.js';
import type { Context } from './context.js';

/** Why a member is taken out. `text` goes on from "Member r1 is out:". */
export interface Fault {
  readonly cause: FaultCause;
  readonly position?: number;
  readonly text: string;
  /** It was spoilt only after all that it has sent. */
  readonly hasSpokenTruly?: true;
  /** What was thrown, if the member could not be loaded or fed. */
  readonly error?: unknown;
}

const MERGE_MS = 50;

/** Publishes faults, as one event where several members go for one cause. */
export class FaultReports {
  readonly #pending = new Map<string, { readonly fault: Fault; readonly members: string[] }>();
  #cancel: Cancel | undefined;

  constructor(private readonly context: Context) {}

  add(member: string, fault: Fault): void {
    const key = `${fault.cause} ${fault.position ?? ''}`;
    const merged = this.#pending.get(key) ?? { fault, members: [] };
    merged.members.push(member);
    this.#pending.set(key, merged);
    this.#cancel ??= this.context.clock.after(MERGE_MS, () => this.flush());
  }

  flush(): void {
    const pending = [...this.#pending.values()];
    this.#cancel?.();
    this.#cancel = undefined;
    this.#pending.clear();
    for (const { fault, members } of pending)
      this.context.publish({
        kind: 'fault',
        cause: fault.cause,
        members,
        position: fault.position ?? null,
        text: fault.text,
      });
  }
}
