import { expect } from 'vitest';
import type { Program } from '../../src/realm/bundle/bundle.js';
import { programOf, Solo } from '../support/realm.js';
import { SOAK } from '../support/scale.js';

/** A realm restored from `original`, which must capture the very same bytes. */
export function twinOf(original: Solo) {
  const twin = original.restored();
  expectSameState(twin, original);
  return twin;
}

export function expectSameState(a: Solo, b: Solo) {
  expect(Buffer.from(a.save().state).toString('latin1')).toBe(Buffer.from(b.save().state).toString('latin1'));
}

/**
 * Calls `step` four times on a realm that is never captured, one that is captured after each call, and one that is
 * also restored from each capture. Replies and bytes have to agree. Returns the last reply.
 */
export function lastOfSteps(program: Program) {
  const [undisturbed, captured] = [new Solo(program), new Solo(program)];
  let saved = captured.save();
  let reply: unknown;
  for (let step = 0; step < 4; step++) {
    const restored = new Solo(program, 1, saved);
    reply = undisturbed.call('step');
    expect([captured.call('step'), restored.call('step')]).toEqual([reply, reply]);
    expectSameState(restored, captured);
    saved = restored.save();
  }
  return reply;
}

/** The same code with a comment before it and, unless `isSame`, a statement after it that changes nothing. */
export function edited(source: string, isSame = false) {
  return `/* Edited. */ ${source}${isSame ? '' : '\n;globalThis.edited = () => 1;'}`;
}

/**
 * Calls `step(n)` four times on a realm that is upgraded on the way, and on one that never is. Bundling is slow, so
 * only the soak builds an edited program; it also upgrades and restores after every call.
 */
export async function expectUpgradesUnseen(program: Program, source: string, files?: Record<string, string>) {
  const programs = SOAK ? [program, await programOf(edited(source), files)] : [program];
  const steady = new Solo(program);
  let upgraded = new Solo(program);
  for (let step = 1; step <= 4; step++) {
    expect(upgraded.call('step', step)).toEqual(steady.call('step', step));
    if (SOAK) upgraded = twinOf(upgraded.upgraded(programs[step % 2]!));
    else if (step === 2) upgraded = upgraded.upgraded(program);
  }
}
