/** What the buttons do, and what the page then says. */
import type { StyleName } from '../base/properties.js';
import type { GroupProperties } from '../base/status.js';
import { change, Failure, pathOf } from './api.js';
import { whole } from './format.js';
import { poll } from './polling.js';
import { type Notice, redraw, state } from './state.js';

const GOOD_NEWS_MS = 8000;
/** Of good news, and as many of bad. */
const MAX_NOTICES = 4;

const STYLES: Record<StyleName, string> = {
  active: 'All execute, and the first reply leaves.',
  voting: 'All execute, and a reply leaves once most agree on it.',
  'semi-active': "All execute, and the primary's reply leaves.",
  'warm-passive': 'The primary executes, and the backups load its checkpoints.',
  'cold-passive': 'The primary executes, and the backups hold nothing.',
  stateless: 'Calls skip the log. What they change is lost, and a retry may run twice.',
};

let notices = 0;

export function dismiss(id: number): void {
  redraw({ notices: state.notices.filter((notice) => notice.id !== id) });
}

/** Bad news stays until it is dismissed, or more bad news needs its place. */
function tell(notice: Omit<Notice, 'id'>): void {
  const id = ++notices;
  if (notice.tone === 'good') setTimeout(() => dismiss(id), GOOD_NEWS_MS);
  const all = [...state.notices, { id, ...notice }];
  const alike = all.filter(({ tone }) => (tone === 'good') === (notice.tone === 'good'));
  const ousted = alike.at(-MAX_NOTICES - 1);
  redraw({ notices: all.filter((each) => each !== ousted) });
}

export const isPending = (group: string, kind: string): boolean => state.pending.has(`${group} ${kind}`);

/** `what` is the subject of a sentence. `make` resolves to the good news. */
async function act(group: string, kind: string, what: string, make: () => Promise<string>): Promise<void> {
  state.pending.add(`${group} ${kind}`);
  redraw();
  try {
    tell({ tone: 'good', title: await make() });
  } catch (error) {
    if (!(error instanceof Failure)) throw error;
    if (error.outcome === 'unknown')
      tell({ tone: 'warn', title: `${what} may or may not have happened.`, text: error.message });
    else tell({ tone: 'bad', title: `${what} failed.`, text: error.message });
  } finally {
    state.pending.delete(`${group} ${kind}`);
    redraw();
    poll();
  }
}

export function checkpoint(group: string): void {
  void act(group, 'checkpoint', `The checkpoint of ${group}`, async () => {
    const answer = await change<{ checkpoint: number }>('POST', `${pathOf(group)}/checkpoint`);
    return `${group} has a checkpoint at position ${whole(answer.checkpoint)}.`;
  });
}

/** Ids begin afresh at each start and with each leader, so the node refuses the kill unless the group is still in `view`. */
export function askToKill(group: string, member: string, view: string): void {
  const kill = async (): Promise<string> => {
    await change('POST', `${pathOf(group)}/members/${encodeURIComponent(member)}/kill`, { view });
    // A node of a cluster answers before the leader has.
    return state.known?.overview.cluster
      ? `The leader of ${group} was told to kill ${member}.`
      : `${member} of ${group} was killed.`;
  };
  redraw({
    question: {
      title: `Kill ${member} of ${group}?`,
      text: 'It ends as in a crash. Under automatic membership another takes its place, if the group would have too few.',
      verb: 'Kill',
      isHarmful: true,
      onConfirm: () => void act(group, `kill ${member}`, `The kill of ${member} of ${group}`, kill),
    },
  });
}

export function askForStyle(group: string, current: StyleName): void {
  const switchTo = async (style: string | undefined): Promise<string> => {
    const { inForce } = await change<GroupProperties>('PATCH', `${pathOf(group)}/properties`, {
      body: { style },
    });
    return `${group} is ${inForce.style} now.`;
  };
  redraw({
    question: {
      title: `Switch the style of ${group}`,
      text: 'It takes effect at one position of the log, and outlasts a restart.',
      choices: Object.entries(STYLES).map(([name, text]) => ({ name, text, isCurrent: name === current })),
      verb: 'Switch',
      onConfirm: (style) => void act(group, 'style', `The switch of ${group}'s style`, () => switchTo(style)),
    },
  });
}
