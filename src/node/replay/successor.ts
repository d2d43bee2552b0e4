/** Makes the replica that an upgrade to new code would, with no call leaving. */
import { hash } from 'node:crypto';
import { assert } from '../../base/assert.js';
import { LockstepError, messageOf } from '../../base/errors.js';
import { groupNameOf, passingId } from '../../base/identity.js';
import { keyOf, stands } from '../../group/trial.js';
import type { Entry } from '../../logging/entries.js';
import type { Program } from '../../realm/bundle/bundle.js';
import { decodeCheckpoint, encodeCheckpoint } from '../../replica/checkpoint.js';
import { runtimeOf } from '../../replica/parts.js';
import type { Conversion } from '../../replica/upgrade.js';
import { type Act, Player } from './player.js';

const MAX_BOOTSTRAP_ENTRIES = 100_000;

/** As in an upgrade, a call that the old bootstrap made too gets the reply that it got then. */
function bootstrap(
  old: Player,
  program: Program,
  onUnanswered: (act: Act) => boolean,
): Uint8Array | undefined {
  const { machine, profile } = old;
  assert(machine.service && profile, 'the old bootstrap is complete');
  const [{ id, seed }, code] = [machine.genesis, program.bundle.id];
  const earlier = machine.service.calls.filter(stands);
  const due: Entry[] = [
    {
      ...{ kind: 'genesis', id: passingId(groupNameOf(id), 'trial'), seed: hash('sha256', seed + code) },
      ...{
        code,
        engine: machine.engine,
        upgrade: { generation: profile.generation + 1, origin: profile.origin },
      },
    },
  ];
  const player = new Player(() => program, []);
  try {
    for (let [position, time] = [1, old.moment.time]; position <= MAX_BOOTSTRAP_ENTRIES; position++) {
      if (due.length === 0) time = Math.max(time, player.machine.wakeAt);
      if (time === Infinity) break;
      const entry = due.shift() ?? { kind: 'tick' };
      for (const act of player.apply({ position, time, entry, witnesses: [], endsRecord: false }).acts) {
        if (act.kind === 'event') continue;
        const index = earlier.findIndex((call) => keyOf(call.group, call) === keyOf(act.group, act));
        if (index < 0 && onUnanswered(act)) return undefined;
        const reply = index < 0 ? undefined : earlier.splice(index, 1)[0]?.reply;
        due.push({ kind: 'reply', call: act.id, reply: reply ?? '=null' });
      }
      if (player.machine.service) return player.machine.service.bootstrap;
    }
    throw new Error('Its start-up does not end.');
  } finally {
    player.close();
  }
}

/** `old` is at rest. Undefined if the new bootstrap makes a call that is new, and `onUnanswered` says that this ends it. */
export function succeed(
  old: Player,
  program: Program,
  onUnanswered: (act: Act) => boolean,
): Conversion | undefined {
  const [{ machine }, code] = [old, program.bundle.id];
  try {
    if (code !== old.profile?.code) {
      const entries = bootstrap(old, program, onUnanswered);
      return entries && machine.convert(program, code, entries);
    }
    // A node makes no upgrade to the code that it runs, so `onUpgrade` must not run here either.
    const captured = machine.execution.capture(false);
    if ('refused' in captured) throw new Error(captured.refused);
    assert(machine.service, 'the old bootstrap is complete');
    const draft = { ...runtimeOf(machine, machine.service, code), state: captured.state };
    return { checkpoint: decodeCheckpoint(encodeCheckpoint(draft)), requests: [], warnings: [] };
  } catch (error) {
    const text = `The new code can't take over the state at position ${machine.position}: ${messageOf(error)}`;
    throw new LockstepError('bad-service', text);
  }
}
