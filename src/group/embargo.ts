import type { FromMember, Topic } from '../replica/messages.js';

/** An upgrade or a checkpoint waits for these even if the sync fails. None is used before its position is released. */
const FREE_TOPICS: readonly Topic[] = ['verify', 'bootstrap', 'donate', 'chunk'];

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

  /** `topic` is that of the question, if this is an answer. */
  holds(message: FromMember, topic: Topic | undefined): boolean {
    if (topic !== undefined && FREE_TOPICS.includes(topic)) return false;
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
