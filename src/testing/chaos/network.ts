/** The clients' way to whichever child is serving, and the faults on that way. */
import { request as httpRequest } from 'node:http';
import type { Cancel, Clock } from '../../base/environment.js';
import type { Dial } from '../../base/network.js';
import type { FaultKind } from '../faults.js';
import type { Random } from '../random.js';
import type { Address } from './child.js';

/** What requests are addressed to. The dial puts the child's own address in its place. */
export const NODE_URL = 'http://node';

const MAX_DELAY_MS = 200;
const MAX_OVERTAKING_MS = 10;
/** The share of messages that a fault hits, if it doesn't hit all. */
const SHARE = 0.3;

type Way = 'request' | 'reply';

interface Trouble {
  readonly kind: FaultKind;
  readonly clients: ReadonlySet<number>;
  readonly random: Random;
}

interface Fate {
  isLost: boolean;
  delayMs: number;
  /** When a copy follows, if one does. */
  repeatMs: number | undefined;
}

export function dialTo(addressOf: () => Address | undefined, clock: Pick<Clock, 'after'>): Dial {
  return ({ method, url, headers, body }, done) => {
    const address = addressOf();
    if (address === undefined)
      return clock.after(0, () => done({ failure: 'the node is down', mayHaveArrived: false }));
    let isOver = false;
    const end: typeof done = (exchange) => {
      if (isOver) return;
      isOver = true;
      done(exchange);
    };
    const broke = (error: Error): void => end({ failure: error.message, mayHaveArrived: true });
    const options = { ...address, host: '127.0.0.1', path: url.slice(NODE_URL.length), method, headers };
    const request = httpRequest(options, (response) => {
      let text = '';
      response.setEncoding('utf8').on('data', (chunk: string) => (text += chunk));
      response.on('end', () => end({ status: response.statusCode ?? 0, body: text })).on('error', broke);
    });
    request.on('error', broke).end(body);
    return () => {
      if (!isOver) request.destroy();
      isOver = true;
    };
  };
}

export class FaultyNetwork {
  /** Requests that are being held back. */
  travelling = 0;
  readonly #troubles = new Set<Trouble>();

  constructor(
    private readonly dial: Dial,
    private readonly clock: Pick<Clock, 'after'>,
    private readonly reach: (path: string) => void,
  ) {}

  /** It lasts until the result is called. */
  trouble(kind: FaultKind, clients: readonly number[], random: Random): Cancel {
    const trouble = { kind, clients: new Set(clients), random };
    this.#troubles.add(trouble);
    return () => void this.#troubles.delete(trouble);
  }

  dialFor(client: number): Dial {
    return (request, done) => {
      const lost = { failure: 'a message was lost', mayHaveArrived: true };
      const { isLost, delayMs, repeatMs } = this.#fate(client, 'request');
      if (isLost) return this.clock.after(delayMs, () => done(lost));
      if (repeatMs !== undefined) this.#later(repeatMs, () => this.dial(request, () => undefined));
      let cancel: Cancel;
      const send = (): Cancel =>
        (cancel = this.dial(request, (exchange) => {
          const back = 'status' in exchange ? this.#fate(client, 'reply') : undefined;
          const deliver = (): void => done(back?.isLost ? lost : exchange);
          if (back?.delayMs) cancel = this.clock.after(back.delayMs, deliver);
          else deliver();
        }));
      cancel = delayMs > 0 ? this.#later(delayMs, send) : send();
      return () => cancel();
    };
  }

  #later(delayMs: number, send: () => void): Cancel {
    let isWanted = true;
    this.travelling++;
    this.clock.after(delayMs, () => {
      this.travelling--;
      if (isWanted) send();
    });
    return () => (isWanted = false);
  }

  #fate(client: number, way: Way): Fate {
    const fate: Fate = { isLost: false, delayMs: 0, repeatMs: undefined };
    for (const { kind, clients, random } of this.#troubles) {
      if (!clients.has(client)) continue;
      if (kind.startsWith('partition')) {
        if (kind === (way === 'request' ? 'partition-replies' : 'partition-requests')) continue;
        fate.isLost = true;
        this.reach(`${way === 'request' ? 'requests' : 'replies'} cut off by a partition`);
      } else if (!random.chance(SHARE)) continue;
      else if (kind === 'lose-messages') {
        fate.isLost = true;
        this.reach('message lost');
      } else if (kind !== 'repeat-messages') {
        fate.delayMs += random.between(1, kind === 'delay-messages' ? MAX_DELAY_MS : MAX_OVERTAKING_MS);
        this.reach('message delayed');
      } else if (way === 'request') {
        fate.repeatMs = random.magnitude(1, MAX_DELAY_MS);
        this.reach('message repeated');
      }
    }
    return fate;
  }
}
