import type { FromMember } from '../replica/messages.js';

/** Holds back all that a member says from the moment that it may have begun a record which is not durable yet. */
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
    const isAnswer = message.kind === 'applied';
    if (this.#earlier > 0) {
      if (isAnswer) this.#earlier--;
      return false;
    }
    this.isAnswered ||= isAnswer || message.kind === 'failed';
    this.held.push(message);
    return true;
  }
}
