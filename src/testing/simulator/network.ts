/** Carries HTTP between the clients and the nodes, one connection a request. */
import type { Cancel } from '../../base/environment.js';
import type { Dial, Exchange, HttpHandler, HttpRequest } from '../../base/network.js';
import type { FaultKind } from '../faults.js';
import { Random } from '../random.js';
import type { Scope } from './loop.js';
import { latencies, type Occasion, type World } from './world.js';

export const NODE_URL = 'http://localhost';
/** A message that waits for another to overtake it goes on after this long. */
const MAX_HOLD_MS = 50;

type Direction = 'requests' | 'replies';

/** A fault, while it lasts. */
interface Trouble {
  readonly kind: FaultKind;
  readonly clients: ReadonlySet<number>;
  readonly random: Random;
}

interface Server {
  readonly node: string;
  readonly scope: Scope;
  readonly handler: HttpHandler;
  /** Each ends a connection that has had no response. */
  readonly connections: Set<() => void>;
}

function occasionOf({ url }: HttpRequest, node: string): Occasion | undefined {
  const [, route, group, method = ''] = url.split('/').map(decodeURIComponent);
  return route === 'call' ? { group, methods: [method], node } : undefined;
}

export class SimulatedNetwork {
  /** Requests that have not reached the node's code yet. */
  travelling = 0;
  /** By the node's name. One on its own has none. */
  readonly #servers = new Map<string, Server>();
  readonly #troubles = new Set<Trouble>();
  readonly #held: Record<Direction, (() => void)[]> = { requests: [], replies: [] };
  readonly #latency: () => number;

  constructor(private readonly world: World) {
    this.#latency = latencies(world.plan, 'network', 0.2);
  }

  listen(scope: Scope, handler: HttpHandler, node = ''): void {
    this.#servers.set(node, { node, scope, handler, connections: new Set() });
  }

  /** The node's process has ended. */
  close(node = ''): void {
    for (const reset of [...(this.#servers.get(node)?.connections ?? [])]) reset();
    this.#servers.delete(node);
  }

  /** Troubles some of the clients, or all, until `end` is called. */
  trouble(kind: FaultKind, random: Random): { readonly clients: readonly number[]; readonly end: Cancel } {
    const all = this.world.plan.clients.map((_, index) => index + 1);
    const some = all.filter(() => random.chance(0.5));
    const clients = some.length === 0 || !kind.startsWith('partition') ? all : some;
    const trouble = { kind, clients: new Set(clients), random };
    this.#troubles.add(trouble);
    return { clients, end: () => void this.#troubles.delete(trouble) };
  }

  dialFor(client: number, node = ''): Dial {
    const { loop, evidence } = this.world;
    return ({ method, url, headers, body }, done) => {
      const request = {
        method,
        url: url.slice(NODE_URL.length),
        headers: { ...headers, host: 'localhost' },
        body: Buffer.from(body),
      };
      let isOpen = true;
      let hangUp: Cancel | undefined;
      const end = (exchange: Exchange): void => {
        if (isOpen) done(exchange);
        isOpen = false;
      };
      const timeOut = (random: Random): void =>
        void loop.root.after(random.magnitude(2, 500), () =>
          end({ failure: 'it timed out', mayHaveArrived: true }),
        );
      const repeat = this.#striking(client, 'repeat-messages', 0.5);
      const answer = (exchange: Exchange): void => {
        // Whatever sends a request twice can't pass on a refusal of one copy as if it held for both.
        const isRefusal = 'failure' in exchange || [410, 503].includes(exchange.status);
        const passed = repeat && isRefusal ? { failure: 'a proxy gave up', mayHaveArrived: true } : exchange;
        this.#carry(client, 'replies', () => end(passed), timeOut);
      };
      const send = (onAnswer: typeof answer, onLost: typeof timeOut, delayMs: number): void => {
        this.travelling++;
        const arrive = (): void => {
          this.#accept(this.#servers.get(node), request, onAnswer, (cancel) => {
            if (onAnswer !== answer) return;
            if (isOpen) hangUp = cancel;
            else cancel?.();
          });
        };
        const lose = (random: Random): void => {
          this.travelling--;
          onLost(random);
        };
        this.#carry(client, 'requests', arrive, lose, delayMs);
      };
      send(answer, timeOut, 0);
      if (repeat) {
        evidence.reach('message repeated');
        send(
          () => undefined,
          () => undefined,
          repeat.magnitude(1, 500) - 1,
        );
      }
      return () => {
        isOpen = false;
        this.#servers.get(node)?.scope.after(this.#latency(), () => hangUp?.());
      };
    };
  }

  #accept(
    server: Server | undefined,
    request: HttpRequest,
    answer: (exchange: Exchange) => void,
    onHandled: (cancel: Cancel | undefined) => void,
  ): void {
    let isTravelling = true;
    const arrived = (): void => {
      if (isTravelling) this.travelling--;
      isTravelling = false;
    };
    if (server === undefined) {
      arrived();
      answer({ failure: 'the connection was refused', mayHaveArrived: false });
      return;
    }
    const respond = (exchange: Exchange): void => {
      arrived();
      if (server.connections.delete(reset)) answer(exchange);
    };
    const reset = (): void => respond({ failure: 'it was reset', mayHaveArrived: true });
    server.connections.add(reset);
    const occasion = occasionOf(request, server.node);
    server.scope.after(0, () => {
      arrived();
      const cancel = server.handler(request, (response) => {
        if (occasion && server.scope.isAlive && response.status !== 503)
          this.world.moment('replying', occasion);
        respond({ status: response.status, body: typeof response.body === 'string' ? response.body : '' });
      });
      onHandled(cancel);
      if (occasion && server.scope.isAlive) this.world.moment('received', occasion);
    });
  }

  /** The generator of a fault of this kind, if one strikes the client's message. */
  #striking(client: number, kind: FaultKind, probability: number): Random | undefined {
    for (const trouble of this.#troubles) {
      if (trouble.kind === kind && trouble.clients.has(client) && trouble.random.chance(probability))
        return trouble.random;
    }
    return undefined;
  }

  #carry(
    client: number,
    direction: Direction,
    deliver: () => void,
    lose: (random: Random) => void,
    delayMs = 0,
  ): void {
    const { loop, evidence } = this.world;
    const cut = this.#striking(client, 'partition', 1) ?? this.#striking(client, `partition-${direction}`, 1);
    const loss = cut ?? this.#striking(client, 'lose-messages', 0.3);
    if (loss) {
      evidence.reach(cut ? `${direction} cut off by a partition` : 'message lost');
      lose(loss);
      return;
    }
    const delay = this.#striking(client, 'delay-messages', 0.5);
    if (delay) evidence.reach('message delayed');
    const isHeld = this.#striking(client, 'reorder-messages', 0.4) !== undefined;
    loop.root.after(delayMs + this.#latency() + (delay?.magnitude(1, 1000) ?? 0), () => {
      const held = this.#held[direction];
      const release = (): void =>
        held
          .splice(0)
          .reverse()
          .forEach((each) => each());
      if (isHeld) {
        held.push(deliver);
        loop.root.after(MAX_HOLD_MS, release);
        return;
      }
      deliver();
      if (held.length > 0) evidence.reach('message overtaken');
      release();
    });
  }
}
