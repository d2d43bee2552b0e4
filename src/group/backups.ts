/** Keeps warm backups close behind the primary, with its checkpoints and updates. */
import type { Update } from '../replica/messages.js';
import type { Checkpointer } from './checkpointer.js';
import type { Context } from './context.js';
import type { Load } from './library.js';
import type { Members } from './members.js';
import type { Sequencer } from './sequencer.js';

export class Backups {
  /** Code whose getUpdate or setUpdate has been seen to be wrong. */
  #distrusted: string | undefined;
  /** Where the last marker was asked for. */
  #markedAt = 0;
  /** Updates whose records' output has not been given out, which a successor has still to compute. */
  #early: Update[] = [];

  constructor(
    private readonly context: Context,
    private readonly members: Members,
    private readonly sequencer: Sequencer,
  ) {}

  get wantsUpdates(): boolean {
    const { profile, properties } = this.context;
    return (
      properties.style === 'warm-passive' &&
      profile?.hasUpdateHooks === true &&
      profile.code !== this.#distrusted
    );
  }

  committed(position: number, checkpointer: Checkpointer): void {
    const since = position - Math.max(this.#markedAt, checkpointer.position);
    if (since < this.context.properties.updateEvery || checkpointer.isBusy || !this.wantsUpdates) return;
    this.#markedAt = position;
    // An update has to lead on from a checkpoint.
    if (checkpointer.position === 0) void checkpointer.take();
    else this.sequencer.submit({ entry: { kind: 'marker', purpose: 'update' }, mustBeStored: false });
  }

  add(update: Update): void {
    this.#early.push(update);
  }

  released(through: number): void {
    if (this.#early.length === 0) return;
    const due = this.#early.filter(({ position }) => position <= through);
    this.#early = this.#early.filter(({ position }) => position > through);
    for (const update of this.wantsUpdates ? due : []) this.members.each((link) => link.update(update));
  }

  reload(load: Load): void {
    this.members.each((link) => link.reload(load));
  }

  distrust(text: string): void {
    const { profile } = this.context;
    if (this.#distrusted === profile?.code) return;
    this.#distrusted = profile?.code;
    this.context.report(
      'error',
      `${text} Mend getUpdate() or setUpdate(). Until then backups load whole checkpoints only.`,
    );
  }
}
