/** A node on its own, with its log in files. */
import { messageOf } from '../../base/errors.js';
import type { Dial } from '../../base/network.js';
import type { NodeStatus } from '../../base/status.js';
import { newestStart, readBundle } from '../../group/recovery.js';
import { decodeCheckpoint } from '../../replica/checkpoint.js';
import type { Evidence } from '../evidence.js';
import type { FaultStep } from '../plan.js';
import type { Random } from '../random.js';
import type { Sizing } from '../target.js';
import { SimulatedDisk } from './disk.js';
import type { SimulatedNetwork } from './network.js';
import { SimulatedNode } from './node.js';
import type { Operated, Site, Strike } from './site.js';
import type { Watch } from './watch.js';
import type { Occasion, World } from './world.js';

/** What a last loss of power leaves has to lead to the end of each log. */
async function audit(disk: SimulatedDisk, evidence: Evidence): Promise<void> {
  for (const [group, { last }] of evidence.journals) {
    try {
      await disk.inspect(
        group,
        () => undefined,
        async (store) => {
          const { checkpoint } = await newestStart(store, (cause) => evidence.note(group, 'warning', cause));
          if (checkpoint) await readBundle(store, decodeCheckpoint(checkpoint).header.code);
          if (store.log.last < last)
            throw new Error(`Its log ends at position ${store.log.last}, not ${last}.`);
        },
      );
    } catch (cause) {
      evidence.violate(
        'durability',
        `After a loss of power at the end, ${group} could not be recovered. ${messageOf(cause)}`,
        { cause },
      );
    }
  }
}

export class OneHost implements Site {
  readonly started: Promise<void>;
  readonly #disk: SimulatedDisk;
  readonly #node: SimulatedNode;

  constructor(
    private readonly world: World,
    private readonly network: SimulatedNetwork,
  ) {
    this.#disk = new SimulatedDisk(world);
    this.#node = new SimulatedNode(world, this.#disk, network);
    this.started = this.#node.firstStart.promise;
  }

  get status(): NodeStatus | undefined {
    return this.#node.status;
  }

  get members(): Watch[] {
    return [...(this.#node.life?.workers.running ?? [])];
  }

  get isServing(): boolean {
    return this.#node.life?.workers.isServing === true;
  }

  start(): void {
    this.#node.start();
  }

  dialFor(client: number): Dial {
    return this.network.dialFor(client);
  }

  sizingOf(group: string): Sizing {
    return this.#node.life?.domain?.properties(group).inForce ?? {};
  }

  operated(): Operated {
    return this.#node;
  }

  doomSync({ group }: FaultStep, onFailure: (path: string) => void): void {
    this.#disk.doomedSyncs.push({ group, onFailure });
  }

  withdraw(): void {
    this.#disk.doomedSyncs = [];
  }

  strike({ fault, group, forMs = 0, byMs = 0 }: FaultStep, _: Occasion, random: Random): Strike | undefined {
    const [node, disk] = [this.#node, this.#disk];
    const { life } = node;
    switch (fault) {
      case 'crash-node':
        node.kill(forMs);
        return life && {};
      case 'power-loss':
        node.kill(forMs);
        disk.losePower(random);
        return {};
      case 'restart-node':
        return node.stop(forMs) ? {} : undefined;
      case 'pause-node':
        life?.scope.pause(forMs);
        return life && {};
      case 'clock-jump':
        node.clockOffsetMs += byMs;
        return {};
      case 'full-disk':
        return { end: disk.fill(random) };
      case 'flip-bit': {
        const flipped = disk.flipBit(random, group);
        return flipped && { detail: flipped.where, end: flipped.restore };
      }
      default:
        return undefined;
    }
  }

  audit(): Promise<void> {
    this.#node.kill(0);
    this.#disk.losePower();
    return audit(this.#disk, this.world.evidence);
  }
}
