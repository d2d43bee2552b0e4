import type { AnsweredLater } from '../../../base/remote.js';
import { type Reply, returned, threw } from '../../../base/reply.js';
import { host } from '../host.js';

/** The reply to a call, which a later operation gives. It is data: keep it in your state. */
export class ParkedReply<Result = void> implements AnsweredLater<Result> {
  declare readonly '~answer': Result;
  private readonly id = host.newId();
  private reply: Reply | undefined = undefined;

  get settled(): boolean {
    return this.reply !== undefined;
  }

  /** Answers the call. As with a promise, only the first answer counts. */
  resolve(result: Result): void {
    this.settle(returned(result));
  }

  reject(error: unknown): void {
    this.settle(threw(error));
  }

  private settle(reply: Reply): void {
    if (this.reply !== undefined) return;
    this.reply = reply;
    host.answer(this.id, reply);
  }

  /** @internal Ends the operation of `thread`, which returned `result`. */
  static complete(thread: number, result: unknown): void {
    if (!(result instanceof ParkedReply)) host.finish(thread, returned(result));
    else if (result.reply === undefined) host.park(thread, result.id);
    else host.finish(thread, result.reply);
  }
}

/** Return this from a method to end the operation while its caller goes on waiting. */
export function park<Result = void>(): ParkedReply<Result> {
  return new ParkedReply<Result>();
}
