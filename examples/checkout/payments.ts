'use effects';
// Ordinary Node code. It runs outside the replicas, and only its result enters the log.
import { currentEffect } from 'lockstep/service';

export interface Payment {
  readonly order: string;
  readonly card: string;
  readonly cents: number;
}

export type Verdict = { readonly charge: string } | { readonly declined: string };

/** A refusal is a result. An error means that nobody knows, and is worth another attempt. */
export async function charge(payment: Payment): Promise<Verdict> {
  const { PAYMENTS_URL: url, PAYMENTS_SECRET_KEY: key } = process.env;
  if (!url || !key)
    throw Object.assign(new Error('Set PAYMENTS_URL and PAYMENTS_SECRET_KEY.'), { retryable: false });
  const { idempotencyKey, signal } = currentEffect();
  const response = await fetch(new URL('/charges', url), {
    method: 'POST',
    headers: { authorization: `Bearer ${key}`, 'idempotency-key': idempotencyKey },
    body: JSON.stringify(payment),
    signal,
  });
  if (response.ok || response.status === 402) return (await response.json()) as Verdict;
  throw new Error(`The provider answered ${response.status}: ${await response.text()}`);
}
