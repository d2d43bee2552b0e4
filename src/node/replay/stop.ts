/** Stops a replay at a position, or at the first where a condition holds, and reports what is there. */
import { LockstepError } from '../../base/errors.js';
import type { Witness } from '../../logging/entries.js';
import { breakInto } from './debugger.js';
import { Expression } from './expression.js';
import { isProbed, narrow, type Stretch, stretchOf } from './narrow.js';
import { BRIEF, type Limits, Picture, WHOLE } from './picture.js';
import type { Answer, Logged, OpenCall, Player } from './player.js';
import type { Recording } from './recording.js';
import { type CallReport, callReport, listed, type MomentReport, momentReport } from './reports.js';

export interface Showing {
  readonly limits: Limits;
  /** An expression whose value is shown in place of the state. */
  readonly print: string | undefined;
}

export interface Stop extends MomentReport {
  /** The id of the code that runs there; null during the bootstrap. */
  readonly code: string | null;
  readonly unanswered: readonly (CallReport & Pick<OpenCall, 'state'>)[];
  readonly unansweredCount: number;
  /** What is suspended, each with what it waits for. */
  readonly waiting: readonly string[];
  readonly state?: Picture;
  readonly value?: Picture;
  readonly isCut: boolean;
  /** The first recorded digest that the replay did not reproduce on its way. */
  readonly mismatch: Witness | null;
}

export interface Search {
  readonly from: number;
  readonly to: number;
  readonly bisects: boolean;
  readonly found: Stop | null;
  /** Where the condition threw, which counts as not holding. */
  readonly thrown: { readonly count: number; readonly position: number; readonly message: string } | null;
  readonly evaluated: number;
  readonly mismatch: Witness | null;
}

function expressionOf(recording: Recording, flag: string, text: string): Expression {
  const codes = [...recording.programs.values()].map(({ bundle }) => bundle.code);
  return new Expression(flag, text, codes);
}

/** Gives what reports on a player. A mistake in the expression shows at once, and not after a long replay. */
function reporter(
  recording: Recording,
  { limits, print }: Showing,
): (player: Player, answer?: Answer) => Stop {
  const expression = print === undefined ? undefined : expressionOf(recording, '--print', print);
  const brief = limits.values === Infinity ? WHOLE : BRIEF;
  return (player, answer = player.moment.answers[0]) => {
    const { moment, lens, machine } = player;
    const { scheduler, realm } = machine.execution;
    const outcome = expression?.evaluate(lens, moment, answer);
    if (outcome && 'thrown' in outcome)
      throw new LockstepError(
        'bad-service',
        `--print threw at position ${moment.position}: ${outcome.thrown}`,
      );
    const picture = outcome
      ? Picture.of(outcome.value, limits, lens)
      : Picture.ofAll(player.roots, limits, lens);
    const open = [...player.open.values()];
    // Those that run matter most, and a long queue must not push them off the list.
    open.sort((a, b) => Number(b.state === 'suspended') - Number(a.state === 'suspended'));
    return {
      ...momentReport(moment, brief),
      code: player.profile?.code ?? null,
      unanswered: listed(open, limits).map((call) => ({ ...callReport(call, brief), state: call.state })),
      unansweredCount: open.length,
      waiting: [...scheduler.blockers, realm.describeWorkers()].filter((text) => text !== ''),
      ...(outcome ? { value: picture } : { state: picture }),
      isCut: picture.isCut,
      mismatch: player.mismatch ?? null,
    };
  };
}

/** With `breaks`, a debugger pauses in the entry at `position`. With `unskips`, all of that entry runs. */
export async function stopAt(
  recording: Recording,
  position: number,
  showing: Showing,
  { breaks = false, unskips = false } = {},
): Promise<Stop> {
  const report = reporter(recording, showing);
  const skips = recording.skips.filter(({ step }) => !unskips || step.position !== position);
  const player = recording.playerBefore(recording.check(position), skips);
  try {
    if (breaks && player.moment.position === position) {
      const text = `Position ${position} is that of the oldest checkpoint, so it can't be run again.`;
      throw new LockstepError('data-missing', text);
    }
    await recording.play(player.moment.position, position, (logged) => {
      if (breaks && logged.position === position) breakInto(recording, position, () => player.apply(logged));
      else player.apply(logged);
      return false;
    });
    return report(player);
  } finally {
    player.close();
  }
}

/** Tests every position, or with `bisects` only a few, on the user's word that the condition stays true once it is. */
export async function stopWhen(
  recording: Recording,
  condition: string,
  { from, to, bisects }: { from: number; to: number; bisects: boolean },
  showing: Showing,
): Promise<Search> {
  const [report, expression] = [reporter(recording, showing), expressionOf(recording, '--until', condition)];
  let [thrown, mismatch, evaluated] = [null as Search['thrown'], null as Witness | null, 0];

  const holds = ({ lens, moment }: Player, answer: Answer | undefined): boolean => {
    const outcome = expression.evaluate(lens, moment, answer);
    evaluated++;
    if ('value' in outcome) return Boolean(outcome.value);
    // The state is seldom all there at first, so the latest message says most.
    thrown = { count: (thrown?.count ?? 0) + 1, position: moment.position, message: outcome.thrown };
    return false;
  };

  /** --print is meant for the position where the search ends, and may throw at those on the way. */
  const stopOf = (player: Player, answer: Answer | undefined): Stop | LockstepError => {
    try {
      return report(player, answer);
    } catch (error) {
      if (error instanceof LockstepError) return error;
      throw error;
    }
  };

  const scan = async (
    stretch: Stretch,
  ): Promise<{ after: number; position: number; stop: Stop | LockstepError } | undefined> => {
    const player = recording.playerBefore(stretch.after + 1);
    let [after, answer] = [stretch.after, undefined as Answer | undefined];
    const visit = (logged?: Logged): boolean => {
      const { position, answers } = logged ? player.apply(logged) : player.moment;
      if (!isProbed(stretch, position)) return false;
      answer = answers.find((each) => holds(player, each));
      if (answer || (answers.length === 0 && holds(player, undefined))) return true;
      after = position;
      return false;
    };
    try {
      const isFound = visit() || (await recording.play(player.moment.position, stretch.through, visit));
      mismatch ??= player.mismatch ?? null;
      return isFound ? { after, position: player.moment.position, stop: stopOf(player, answer) } : undefined;
    } finally {
      player.close();
    }
  };

  const hit = await narrow(stretchOf(from - 1, to, bisects ? undefined : Infinity), scan);
  if (hit?.stop instanceof LockstepError) throw hit.stop;
  return { from, to, bisects, found: hit?.stop ?? null, thrown, evaluated, mismatch };
}
