'use effects';
import { currentEffect } from 'lockstep/service';

export async function stamp(text: string) {
  return `${text} ${currentEffect().idempotencyKey}`;
}
