import { setTimeout as sleep } from 'node:timers/promises';
import { badOption } from '../base/bad-option.js';
import { CallError } from '../base/errors.js';
import { EVENT_KINDS, type EventsPage, type GroupEvent } from '../base/events.js';
import { didYouMean } from '../base/suggest.js';
import { counted, listOf, quote } from '../base/text.js';
import { type Command, note, operands, parseFlags } from './command.js';
import { noSuchGroup, Remote, REMOTE_FLAGS, REMOTE_HELP } from './remote.js';

const WAIT_MS = 25_000;
/** Between two requests, if the first brought nothing. */
const PAUSE_MS = 250;

const help = `lockstep events [options]

Prints a running node's newest events, one a line.

  --follow           go on printing them as they happen, even across restarts of the node
  --group NAME       only this group's; may be repeated
  --kind KIND        only ${EVENT_KINDS.join(', ')}; may be repeated
${REMOTE_HELP}

Example:
  lockstep events --follow --group bank --kind fault`;

const FLAGS = {
  follow: { type: 'boolean' },
  group: { type: 'string', multiple: true },
  kind: { type: 'string', multiple: true },
  ...REMOTE_FLAGS,
} as const;

function detailOf(event: GroupEvent): string {
  switch (event.kind) {
    case 'fault':
      return `${listOf(event.members)} ${event.cause}. ${event.text}`;
    case 'view':
      return `${event.view}, ${event.style} on ${listOf(event.members)}${event.primary === null ? '' : `, primary ${event.primary}`}`;
    case 'upgraded':
      return `at position ${event.position}, to code ${event.code.slice(0, 12)}`;
    case 'isolated':
      return `position ${event.position}. ${event.text}`;
    case 'failed':
      return event.text;
  }
}

function show(node: Remote, { restarted, missed, events }: EventsPage): void {
  if (restarted) note('The node has restarted. Its last events before that may have been missed.');
  if (missed > 0) note(`Missed up to ${counted(missed, 'event')}, which the node no longer has.`);
  for (const event of events) {
    // A service's error may be in the text, and must not pass for another event.
    const detail = detailOf(event).replaceAll('\n', '\\n');
    node.print(event, `${new Date(event.at).toISOString()} ${event.group} ${event.kind}: ${detail}`);
  }
}

/** Ends once nobody reads the output. */
async function follow(node: Remote, filter: string, first: EventsPage): Promise<void> {
  let isRead = true as boolean;
  process.stdout.on('error', () => (isRead = false));
  for (let [page, isLost] = [first, false]; isRead;) {
    const waitMs = isLost ? 0 : WAIT_MS;
    const path = `events?after=${page.next}&run=${encodeURIComponent(page.run)}&waitMs=${waitMs}&${filter}`;
    try {
      page = await node.ask<EventsPage>('GET', path, undefined, waitMs);
      if (isLost && !page.restarted) note('The node answers again.');
      isLost = false;
      show(node, page);
    } catch (error) {
      if (!(error instanceof CallError) || !['unavailable', 'overloaded'].includes(error.code)) throw error;
      if (!isLost)
        note(
          `${error.code === 'overloaded' ? error.message : 'The node has stopped answering.'} Trying again.`,
        );
      isLost = true;
    }
    await sleep(isLost || page.events.length === 0 ? PAUSE_MS : 0);
  }
}

/** A misspelt group would pass for one to which nothing has happened. A deleted one still has its events. */
async function doubtOn(
  node: Remote,
  wanted: readonly string[],
  { events }: EventsPage,
): Promise<CallError | undefined> {
  const quiet = wanted.filter((name) => !events.some(({ group }) => group === name));
  if (quiet.length === 0) return undefined;
  const known = Object.keys((await node.status()).groups);
  const unknown = quiet.find((name) => !known.includes(name));
  return unknown === undefined ? undefined : noSuchGroup(unknown, known);
}

function run(args: string[]): Promise<number> {
  const { values, positionals } = parseFlags(args, FLAGS);
  operands(positionals, 'events');
  const [group = '', kind = ''] = [values.group?.join().normalize(), values.kind?.join()];
  const unknown = values.kind && kind.split(',').find((each) => !EVENT_KINDS.some((known) => known === each));
  if (unknown !== undefined)
    throw badOption(
      `--kind takes one of ${listOf(EVENT_KINDS)}, not ${quote(unknown)}.${didYouMean(unknown, EVENT_KINDS)}`,
    );
  const filter = new URLSearchParams({ group, kind }).toString();
  const node = new Remote(values);
  return node.attempt(async () => {
    const page = await node.ask<EventsPage>('GET', `events?${filter}`);
    show(node, page);
    const doubt = await doubtOn(node, group.split(',').filter(Boolean), page);
    // A follower may be waiting for the group to be created.
    if (doubt && !values.follow) throw doubt;
    if (doubt) note(doubt.message);
    if (values.follow) await follow(node, filter, page);
  });
}

export const eventsCommand: Command = { help, run };
