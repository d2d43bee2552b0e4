/** Follows what a member is told and what it says, in order to tell a new leader where it stands. */
import type { Skip } from '../logging/entries.js';
import { decodeCheckpoint } from '../replica/checkpoint.js';
import type { FromMember, Profile, Standing, ToMember } from '../replica/messages.js';

const positionOf = (checkpoint: Uint8Array): number => decodeCheckpoint(checkpoint).header.position;

export class Whereabouts {
  /** Messages that it has still to answer. */
  owed = 0;
  /** Whether its state may be other than the log gives. */
  isSpoilt = false;
  #loads = 0;
  #position = 0;
  #isResting = false;
  #isUpdated = false;
  #profile: Profile | undefined;
  #skips: readonly Skip[] = [];

  /** Undefined unless it has a service, and nothing to do. */
  get standing(): Standing | undefined {
    const [profile, position] = [this.#profile, this.#position];
    if (this.isSpoilt || this.owed > 0 || position === 0 || profile === undefined) return undefined;
    return { position, profile, skips: this.#skips, isResting: this.#isResting, isUpdated: this.#isUpdated };
  }

  told(message: ToMember): void {
    if (message.kind === 'apply' || message.kind === 'ask' || message.kind === 'load') this.owed++;
    if (message.kind === 'ask' && message.topic === 'fork') this.isSpoilt = true;
    else if (message.kind === 'resume') this.#isResting = false;
    else if (message.kind === 'update') [this.#position, this.#isUpdated] = [positionOf(message.bytes), true];
    else if (message.kind === 'load') {
      this.#loads++;
      this.#position = message.checkpoint ? positionOf(message.checkpoint) : 0;
      [this.#isResting, this.#isUpdated] = [message.checkpoint !== undefined, false];
      [this.#profile, this.#skips] = [undefined, message.skips];
    }
  }

  said(message: FromMember): void {
    if (message.kind === 'applied' || message.kind === 'answer' || message.kind === 'loaded') this.owed--;
    if (message.kind === 'loaded') this.#loads--;
    else if (message.kind === 'applied' && this.#loads === 0) this.#position = message.through;
    else if (message.kind === 'ready') this.#profile = message.profile;
    else if (message.kind === 'failed' || message.kind === 'bad-update') this.isSpoilt = true;
  }
}
