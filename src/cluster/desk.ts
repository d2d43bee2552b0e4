/** What a node does with the requests and the notices that it gets, from other nodes or from itself. */
import type { Cancel, Level } from '../base/environment.js';
import { messageOf } from '../base/errors.js';
import type { GroupNews } from '../base/events.js';
import type { Board } from './board.js';
import type { Hosting } from './hosting.js';
import type { Leadership } from './leadership.js';
import { MOVED, type Notice } from './messages.js';
import type { Handlers } from './peers.js';
import type { Seats } from './placement.js';
import type { Shelf } from './shelf.js';

export interface Desk {
  readonly leadership: Leadership;
  readonly hosting: Hosting;
  readonly seats: Seats;
  readonly board: Board;
  readonly shelf: Shelf;
  readonly publish: (group: string, news: GroupNews) => void;
  readonly report: (level: Level, text: string) => void;
  /** A group may have opened, or closed. */
  readonly bulletin: () => void;
}

function later<Answer>(answering: Promise<Answer>, answer: (body: Answer) => void): Cancel | undefined {
  void answering.then(answer);
  return undefined;
}

export function handlersOf(desk: () => Desk): Handlers {
  const offices = (): Leadership['offices'] => desk().leadership.offices;
  return {
    accept({ group, entry, wishes }, answer) {
      const office = offices().get(group);
      const refusal = office?.refusal;
      if (office?.term && refusal === undefined) return office.term.accept(entry, wishes, answer);
      answer(refusal ?? MOVED);
      return undefined;
    },
    deliver({ group, entry }, answer) {
      const term = offices().get(group)?.term;
      if (term) term.deliver(entry, answer);
      else answer(MOVED);
      return undefined;
    },
    change: ({ group, change }, answer) =>
      later(offices().get(group)?.change(change) ?? Promise.resolve(MOVED), answer),
    inspect: (group, answer) => later(offices().get(group)?.inspect() ?? Promise.resolve(MOVED), answer),
    holds: (copy, answer) => later(desk().shelf.holds(copy), answer),
    keep: ({ copy, bytes }, answer) =>
      later(
        desk()
          .shelf.write(copy, bytes)
          .then(
            () => true as const,
            (error: unknown) => {
              desk().report('warn', `This node can't keep a checkpoint. ${messageOf(error)}`);
              return messageOf(error);
            },
          ),
        answer,
      ),
    fetch: (copy, answer) => later(desk().shelf.read(copy).catch(messageOf), answer),
    news(_, answer) {
      for (const office of offices().values()) office.tell();
      answer(true);
      return undefined;
    },
    vacate(_, answer, from) {
      const vacating = [...offices().values()].map(async ({ steward }) => steward?.vacate(from));
      return later(
        Promise.all(vacating).then(() => true as const),
        answer,
      );
    },
  };
}

export function takeNotice(desk: Desk, from: string, notice: Notice): void {
  switch (notice.kind) {
    case 'to-host':
      return desk.hosting.take(from, notice.body);
    case 'from-host':
      return desk.seats.take(notice.body);
    case 'bulletin':
      desk.board.take(from, notice.group, notice.bulletin);
      return desk.bulletin();
    case 'event':
      return desk.publish(notice.group, notice.news);
    case 'probe':
      return desk.leadership.offices.get(notice.group)?.term?.deliver(notice.entry);
    case 'keep-only':
      desk.shelf
        .keepOnly(notice.group, notice.positions)
        .catch((error: unknown) =>
          desk.report('warn', `Old checkpoints could not be removed: ${messageOf(error)}`),
        );
  }
}
