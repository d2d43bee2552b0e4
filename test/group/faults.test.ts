import { setTimeout as sleep } from 'node:timers/promises';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { failure } from '../../src/base/reply.js';
import { realClock } from '../../src/platform/system.js';
import type { Transport } from '../../src/protocol/backend.js';
import { TransportClient } from '../../src/protocol/client/client.js';
import type Ledger from '../services/ledger.js';
import { inlineNode } from '../support/inline.js';
import { MemoryDisk, seeded } from '../support/memory-disk.js';
import { runs } from '../support/scale.js';
import { ledger, replay } from './disks.js';

type Node = Awaited<ReturnType<typeof inlineNode>>;

/** A client that outlives nodes. It reaches the one that is up, and loses one reply in twenty. */
function clientOf(current: () => Node | undefined, chance) {
  const via =
    (method: keyof Transport) =>
    (...args) => {
      const [onReply] = args.splice(args.findIndex((arg) => typeof arg === 'function'));
      const domain = current()?.domain;
      if (!domain) return void onReply(failure('unavailable', 'Down.'));
      const isLost = () => current()?.domain !== domain || chance(20) === 0;
      return domain[method](...args, (reply) => onReply(isLost() ? failure('interrupted', 'Lost.') : reply));
    };
  const transport = { call: via('call'), openSession: via('openSession'), closeSession: via('closeSession') };
  return new TransportClient(transport, {
    after: (ms, callback) => realClock.after(ms > 50 && ms <= 500 ? 15 : ms, callback),
  });
}

async function hurt(node: Node, disk: MemoryDisk, chance) {
  const name = ['ledger', 'mirror'][chance(2)];
  const faults = [
    () => node.status(name).members.forEach(({ id }) => chance(3) && node.domain.kill(name, id)),
    () => void node.domain.checkpoint(name).catch(() => undefined),
    () => disk.haltAfter(chance(60)),
    () =>
      disk.failNext(
        (['sync', 'syncDirectory', 'rename', 'remove', 'open', 'write', 'read'] as const)[chance(7)],
        'EIO',
      ),
    async () => {
      disk.capacity = disk.usedBytes + chance(600);
      await sleep(chance(30));
      disk.capacity = Infinity;
    },
  ];
  await sleep(chance(25));
  await faults[chance(faults.length)]();
}

// The seed picks the faults. Where they strike also depends on timing, and the promises hold wherever that is.
test('through power loss, failing disks and killed members, every outcome that a caller is told is true', async () => {
  await fc.assert(
    fc.asyncProperty(fc.noShrink(fc.integer()), async (seed) => {
      const [chance, disk] = [seeded(seed), new MemoryDisk()];
      const options = { disk, replicas: 1 + chance(3), checkpointEvery: 5 + chance(40) };
      let node: Node | undefined;
      const client = clientOf(() => node, seeded(seed + 1));
      const calls = [];
      let isRunning = true;
      const callers = [0, 1, 2, 3].map(async (caller) => {
        for (let n = 0; isRunning && n < 150; n++) {
          const id = `${caller}.${n}`;
          const service = client.group<Ledger>('ledger', {
            timeoutMs: n % 3 ? 60_000 : 20,
            idempotencyKey: n % 4 ? undefined : id,
          });
          const isNested = caller === 0;
          const call = isNested ? service.addBoth(id, 'mirror') : service.add(id, caller === 1 ? 2 : 0);
          calls.push({
            id,
            isNested,
            ...(await call.then(
              (reply) => ({ reply }),
              (error) => ({ error }),
            )),
          });
        }
      });

      const unlessHalted = (error) => void expect(disk.isHalted || String(error)).toBe(true);
      for (let life = 0; life < 5; life++) {
        if (chance(4) === 0) disk.haltAfter(chance(120));
        node = (await inlineNode({ ledger, mirror: ledger }, options).catch(unlessHalted)) || undefined;
        for (let step = chance(8); node && step >= 0 && !disk.isHalted; step--)
          await hurt(node, disk, chance);
        const dying = node;
        node = undefined;
        disk.haltAfter(0);
        await dying?.crash().catch(unlessHalted);
        disk.intercept = () => undefined;
        if (chance(2)) disk.losePower(chance);
        else disk.killProcess();
      }
      isRunning = false;
      const last = (node = await inlineNode({ ledger, mirror: ledger }, options));
      await Promise.all(callers);

      const entries = await last.group<Ledger>('ledger').entries();
      const ran = (id) => entries.filter((entry) => entry.id === id);
      for (const { id, reply, error } of calls) {
        if (reply) expect(ran(id)).toEqual([reply]);
        else expect(ran(id).length).toBeLessThanOrEqual(error.outcome === 'unknown' ? 1 : 0);
      }
      const nested = calls
        .filter(({ id, isNested }) => isNested && ran(id).length > 0)
        .flatMap(({ id }) => [id, `${id} one-way`]);
      const mirrored = async () => (await last.group<Ledger>('mirror').entries()).map(({ id }) => id).sort();
      await expect.poll(mirrored).toEqual(nested.sort());
      await last.close();
      expect((await replay(disk)).through).toBe(last.status().position);
    }),
    { numRuns: runs(6) },
  );
});
