// TOKEN=sesame lockstep run examples/bank.ts --plugin examples/protocol/plugin.js --listen lines://127.0.0.1:7402
import { createHash, timingSafeEqual } from 'node:crypto';
import { CallError } from 'lockstep';
import { lines } from './lines.js';

if (!process.env.TOKEN) throw new Error('Set TOKEN to the token that callers must send.');

const digestOf = (text) => createHash('sha256').update(text).digest();
const expected = digestOf(process.env.TOKEN);

export const protocols = [lines];

/** @type {import('lockstep').Interceptor[]} */
export const interceptors = [
  async function log(call, next) {
    const { error } = await next();
    console.log(`${call.via} ${JSON.stringify([call.group, call.method])} ${error?.code ?? 'ok'}`);
  },
  function authenticate(call, next) {
    if (!timingSafeEqual(digestOf(call.metadata.token ?? ''), expected))
      throw new CallError('forbidden', 'The token is missing or wrong.');
    return next();
  },
];
