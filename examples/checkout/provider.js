// A mock payment provider. `PAYMENTS_SECRET_KEY=… node examples/checkout/provider.js` serves it on the port of PAYMENTS_URL, or 7500.
import { once } from 'node:events';
import { createServer } from 'node:http';
import { json } from 'node:stream/consumers';
import { pathToFileURL } from 'node:url';

/** @import { Payment, Verdict } from './payments.js' */

export class Provider {
  /** @type {(Payment & { id: string })[]} */
  charges = [];
  /** @type {Map<string, Verdict>} */
  #answers = new Map();

  /**
   * A key that it has seen gets the first answer again, as at real providers.
   * @param {string} key
   * @param {Payment} payment
   */
  charge(key, payment) {
    const answer = this.#answers.get(key) ?? this.#decide(payment);
    this.#answers.set(key, answer);
    return answer;
  }

  /**
   * @param {Payment} payment
   * @returns {Verdict}
   */
  #decide(payment) {
    if (payment.card === 'expired') return { declined: 'The card has expired.' };
    const id = `charge-${this.charges.length + 1}`;
    this.charges.push({ ...payment, id });
    return { charge: id };
  }
}

/**
 * `POST /charges` makes one, and `GET /charges` lists them.
 * @param {{ charges: Provider['charges'], charge(key: string, payment: Payment): Verdict | Promise<Verdict> }} provider
 * @param {string} secretKey
 */
export async function serveProvider(provider, secretKey, port = 0) {
  /** @type {(request: import('node:http').IncomingMessage) => Promise<[number, unknown]>} */
  const answer = async (request) => {
    const { authorization, 'idempotency-key': key } = request.headers;
    if (request.method === 'GET') return [200, provider.charges];
    if (authorization !== `Bearer ${secretKey}`) return [401, `Unknown key: ${authorization}`];
    if (typeof key !== 'string') return [400, 'Send an Idempotency-Key.'];
    const verdict = await provider.charge(key, /** @type {Payment} */ (await json(request)));
    return ['charge' in verdict ? 201 : 402, verdict];
  };
  const server = createServer(async (request, response) => {
    const [status, body] = await answer(request).catch((error) => [400, String(error)]);
    response.writeHead(Number(status), { 'content-type': 'application/json' }).end(JSON.stringify(body));
  });
  await once(server.listen(port, '127.0.0.1'), 'listening');
  return server;
}

if (process.argv[1] && import.meta.url === pathToFileURL(process.argv[1]).href) {
  if (!process.env.PAYMENTS_SECRET_KEY) throw new Error('Set PAYMENTS_SECRET_KEY, as for the checkout.');
  const port = Number(new URL(process.env.PAYMENTS_URL ?? 'http://127.0.0.1').port || 7500);
  await serveProvider(new Provider(), process.env.PAYMENTS_SECRET_KEY, port);
  console.log(`The mock provider is serving on http://127.0.0.1:${port}`);
}
