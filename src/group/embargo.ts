import type { FromMember } from '../replica/messages.js';

/** Holds back what a member says, from the moment that it may have begun a record which is not durable yet. */
export class Embargo {
  readonly held: FromMember[] = [];
  /** Whether the member has finished that record. */
  isAnswered = false;
  #earlier: number;

  /** The member has still to answer so many earlier messages with records. */
  constructor(earlier: number) {
    this.#earlier = earlier;
  }

  holds(message: FromMember): boolean {
    // No answer to a question reaches a caller, and an upgrade or a checkpoint would wait for it even if the sync fails.
    if (message.kind === 'answer') return false;
    const isEnd = message.kind === 'applied';
    if (this.#earlier > 0) {
      if (isEnd) this.#earlier--;
      return false;
    }
    this.isAnswered ||= isEnd || message.kind === 'failed';
    this.held.push(message);
    return true;
  }
}
