import { expect } from 'vitest';
import type { Solo } from '../support/realm.js';

/** A realm restored from `original`, which must capture the very same bytes. */
export function twinOf(original: Solo) {
  const twin = original.restored();
  expectSameState(twin, original);
  return twin;
}

export function expectSameState(a: Solo, b: Solo) {
  expect(Buffer.from(a.save().state).toString('latin1')).toBe(Buffer.from(b.save().state).toString('latin1'));
}
