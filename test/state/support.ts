import { expect } from 'vitest';
import type { Program } from '../../src/realm/bundle/bundle.js';
import { Solo } from '../support/realm.js';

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
