/** Gets a new member its state from one that is running, while the others go on serving. */
import { crc32 } from 'node:zlib';
import { type Changes, within } from '../base/waiting.js';
import { Turns } from '../logging/turns.js';
import type { Offer } from '../replica/messages.js';
import type { Context } from './context.js';
import type { Load } from './library.js';
import type { Link } from './link.js';
import type { Members } from './members.js';
import type { Monitor } from './monitor.js';
import type { Sequencer } from './sequencer.js';

const OFFER_TIMEOUT_MS = 120_000;
/** One donor, and one to take over from it. */
const DONORS = 2;

export interface TransfersParts {
  readonly context: Context;
  readonly members: Members;
  readonly sequencer: Sequencer;
  readonly monitor: Monitor;
  /** Notified when output is given out, and when members change. */
  readonly changes: Changes;
  /** The last position whose output has been given out. */
  released(): number;
}

type Transferred = Pick<Load, 'position' | 'checkpoint' | 'digest'>;
type Offering = Promise<Offer | undefined>;

export class Transfers {
  readonly #turns = new Turns();

  constructor(private readonly parts: TransfersParts) {}

  /** Undefined if no member can spare the time, or none stays up. The stored checkpoint has to do then. */
  fetch(receiver: Link, chosen: Link | undefined): Promise<Transferred | undefined> {
    return this.#turns.take(async () => {
      const donors = receiver.isEnded ? [] : this.#donors(chosen);
      if (donors.length === 0) return undefined;
      try {
        return await this.#collect(receiver, this.#ask(donors));
      } finally {
        for (const donor of donors) void donor.ask('chunk', { offset: Infinity });
      }
    });
  }

  /** The least busy first. A donor stands still while it takes its state, so enough members are left to answer. */
  #donors(chosen: Link | undefined): Link[] {
    const { members } = this.parts;
    const able = members.links.filter((link) => link.isCurrent);
    const spare = able
      .filter((link) => link !== members.primary && link !== chosen)
      .sort((a, b) => a.load - b.load || b.applied - a.applied);
    const first = chosen && able.includes(chosen) ? [chosen] : [];
    return [...first, ...spare].slice(
      0,
      Math.max(first.length, Math.min(DONORS, able.length - members.quorum)),
    );
  }

  #ask(donors: readonly Link[]): Map<Link, Offering> {
    const { context, sequencer, monitor } = this.parts;
    let giveUp: (none: undefined) => void;
    const refused = new Promise<undefined>((resolve) => (giveUp = resolve));
    const offerOf = async (donor: Link): Offering => {
      monitor.excused.add(donor);
      const asked = await within(
        context.clock,
        OFFER_TIMEOUT_MS,
        Promise.race([donor.ask('donate', null), refused]),
      );
      monitor.excused.add(donor);
      if (typeof asked?.answer !== 'string') return asked?.answer;
      context.report('warn', `Member ${donor.id} can't give its state. ${asked.answer}`);
      return undefined;
    };
    const offers = new Map(donors.map((donor) => [donor, offerOf(donor)]));
    sequencer.submit({
      entry: { kind: 'marker', purpose: 'transfer' },
      mustBeStored: false,
      refused: () => giveUp(undefined),
    });
    return offers;
  }

  async #collect(receiver: Link, offers: ReadonlyMap<Link, Offering>): Promise<Transferred | undefined> {
    const { context } = this.parts;
    let taking: (Offer & { readonly bytes: Uint8Array }) | undefined;
    let offset = 0;
    for (const [donor, offering] of offers) {
      const offer = await offering;
      if (offer === undefined) continue;
      if (offer.digest !== taking?.digest)
        [taking, offset] = [{ ...offer, bytes: new Uint8Array(new SharedArrayBuffer(offer.length)) }, 0];
      else
        context.report(
          'info',
          `Member ${receiver.id} goes on with its state from ${donor.id}, at byte ${offset}.`,
        );
      while (offset < offer.length && !receiver.isEnded) {
        const chunk = (await donor.ask('chunk', { offset }))?.answer;
        if (chunk === undefined || crc32(chunk.bytes) !== chunk.checksum) break;
        taking.bytes.set(chunk.bytes, offset);
        offset += chunk.bytes.length;
      }
      if (offset < offer.length) continue;
      if (!(await this.#awaitRelease(offer.position))) return undefined;
      // A donor that has been found to differ meanwhile is no longer there.
      if (donor.isEnded) continue;
      context.report(
        'info',
        `Member ${receiver.id} has the state at position ${offer.position} from ${donor.id}.`,
      );
      return { position: offer.position, checkpoint: taking.bytes, digest: offer.digest };
    }
    return undefined;
  }

  /**
   * A member that starts from a state can't give out what came before it. Resolves to false if too few are left to give
   * that out, because those that could make up the number are waiting for this transfer.
   */
  async #awaitRelease(position: number): Promise<boolean> {
    const { members, changes } = this.parts;
    const isReleased = (): boolean => this.parts.released() >= position;
    const isAble = (link: Link): boolean => members.wasLive(link) && members.hasVote(link);
    await changes.until(() => isReleased() || members.links.filter(isAble).length < members.quorum);
    return isReleased();
  }
}
