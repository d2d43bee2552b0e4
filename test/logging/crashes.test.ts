import fc from 'fast-check';
import { expect, test } from 'vitest';
import type { LogRecord } from '../../src/logging/storage.js';
import { type Chance, diskError, MemoryDisk, seeded } from '../support/memory-disk.js';
import { runs } from '../support/scale.js';
import { bytes, noise, openBank, openData, recordsOf, same } from './support.js';

type Step =
  | { kind: 'append'; sizes: number[] }
  | { kind: 'trim'; keep: number }
  | { kind: 'checkpoint' | 'remove'; position: number }
  | { kind: 'discard' };
/** The steps of a round run at once. */
type Round = Step[];
type Bank = Awaited<ReturnType<typeof openBank>>;

const OPTIONS = { segmentBytes: 1200 };
const isOneOf = (found: Uint8Array | undefined, allowed: (Uint8Array | undefined)[]) =>
  allowed.some((payload) => (payload && found ? same(payload, found) : payload === found));

/** What the storage has promised, and what it may hold besides. */
class Promises {
  acknowledged: LogRecord[] = [];
  /** Records whose append failed with `mayBeStored`. */
  doubtful: Uint8Array[] = [];
  trimmed = 1;
  /** All that each checkpoint may be; undefined stands for absent. */
  checkpoints = new Map<number, (Uint8Array | undefined)[]>();
  mayBeDiscarded = false;
  #serial = 0;

  get last() {
    const record = this.acknowledged.at(-1);
    return record ? record.first + record.count - 1 : 0;
  }

  /** Whether every step succeeded. */
  async play(bank: Bank, round: Round) {
    const results = await Promise.allSettled(round.flatMap((step) => this.#start(bank, step)));
    for (const result of results) {
      if (result.status === 'rejected') expect(result.reason.message).toMatch(/^Can't |is closed/);
    }
    return results.every(({ status }) => status === 'fulfilled');
  }

  /** Checks what a restart found, which from then on is promised too. */
  async check({ log, checkpoints }: Bank) {
    if (this.mayBeDiscarded && log.last === 0 && checkpoints.positions.length === 0) this.#forget();
    this.mayBeDiscarded = false;
    expect(log.first, 'only trimmed records are dropped').toBeLessThanOrEqual(this.trimmed);
    const records = await recordsOf(log);
    const extra = records.filter(({ first }) => first > this.last);
    expect(extra.every(({ payload }, index) => isOneOf(payload, [this.doubtful[index]]))).toBe(true);
    this.acknowledged.push(...extra);
    this.doubtful = [];

    const expected = this.acknowledged.filter(({ first }) => first >= log.first);
    expect([log.last, records.length], 'acknowledged records survive').toEqual([this.last, expected.length]);
    expect(
      records.every(
        ({ first, payload }, index) =>
          first === expected[index]!.first && same(payload, expected[index]!.payload),
      ),
    ).toBe(true);
    for (const position of new Set([...this.checkpoints.keys(), ...checkpoints.positions])) {
      const found = checkpoints.positions.includes(position) ? await checkpoints.read(position) : undefined;
      expect(isOneOf(found, this.checkpoints.get(position) ?? [undefined]), 'checkpoints are atomic').toBe(
        true,
      );
      this.checkpoints.set(position, [found]);
    }
  }

  #forget() {
    Object.assign(this, { acknowledged: [], doubtful: [], trimmed: 1, checkpoints: new Map() });
  }

  #payload(size: number) {
    const payload = ++this.#serial % 3 === 0 ? new Uint8Array(size + 8) : noise(size + 8, this.#serial);
    payload.set(bytes(String(this.#serial)));
    return payload;
  }

  #start(bank: Bank, step: Step): Promise<unknown>[] {
    switch (step.kind) {
      case 'append':
        return step.sizes.map(async (size) => {
          const payload = this.#payload(size);
          try {
            const record = await bank.log.append(1 + (size % 3), payload);
            expect(record.first).toBe(this.last + 1);
            this.acknowledged.push(record);
          } catch (error) {
            if ((error as { mayBeStored: boolean }).mayBeStored) this.doubtful.push(payload);
            throw error;
          }
        });
      case 'trim':
        this.trimmed = Math.max(this.trimmed, this.last + 1 - step.keep);
        return [bank.log.trim(this.last + 1 - step.keep)];
      case 'checkpoint':
      case 'remove': {
        const payload = step.kind === 'checkpoint' ? this.#payload(700) : undefined;
        const allowed = this.checkpoints.get(step.position) ?? [undefined];
        this.checkpoints.set(step.position, allowed);
        const index = allowed.push(payload) - 1;
        const change = payload
          ? bank.checkpoints.write(step.position, payload)
          : bank.checkpoints.remove(step.position);
        return [change.then(() => allowed.fill(payload, 0, index))];
      }
      case 'discard':
        return [this.#discard(bank)];
    }
  }

  async #discard(bank: Bank) {
    await bank.close();
    this.mayBeDiscarded = true;
    await bank.storage.discard('bank');
    this.#forget();
    Object.assign(bank, await bank.storage.open('bank'));
  }
}

/** One run of a process, until its rounds end or the disk halts. */
async function live(disk: MemoryDisk, promises: Promises, rounds: Round[], hasFailed = () => disk.isHalted) {
  const bank = await openBank(disk, OPTIONS).catch((error: Error & { code: string }) => {
    if (error.code !== 'storage-failed' || !hasFailed()) throw error;
  });
  if (!bank) return;
  try {
    await promises.check(bank);
  } catch (error) {
    if ((error as { code?: string }).code === 'storage-failed' && hasFailed()) return;
    throw error;
  }
  for (const round of rounds) {
    const isFine = await promises.play(bank, round);
    if (!isFine) expect(hasFailed(), 'nothing fails without a fault').toBe(true);
    if (disk.isHalted || (!isFine && round[0]!.kind === 'discard')) return;
  }
}

async function checkAtLast(disk: MemoryDisk, promises: Promises, chance: Chance) {
  disk.losePower(chance);
  const bank = await openBank(disk, OPTIONS);
  await promises.check(bank);
  expect(Object.keys(disk.files()).filter((path) => /\.tmp$|discarded/.test(path))).toEqual([]);
  await bank.storage.close();
  expect(disk.openFiles).toBe(0);
  return bank.reports;
}

const append = (...sizes: number[]): Step => ({ kind: 'append', sizes });
const SCRIPT: Round[] = [
  [append(10)],
  [append(900, 0, 700)],
  [append(30), { kind: 'checkpoint', position: 1 }],
  [append(1500)],
  [
    { kind: 'checkpoint', position: 1 },
    { kind: 'checkpoint', position: 2 },
  ],
  [append(600), { kind: 'trim', keep: 0 }, { kind: 'remove', position: 1 }],
  [append(5), { kind: 'trim', keep: 0 }],
  [{ kind: 'discard' }],
  [append(700)],
];

async function operationsInScript() {
  const disk = new MemoryDisk();
  await live(disk, new Promises(), SCRIPT);
  return disk.history.length;
}

test('power loss at any one disk operation loses nothing that was acknowledged', async () => {
  let tornTails = 0;
  for (let at = await operationsInScript(); at >= 0; at--) {
    for (let seed = 0; seed < runs(4); seed++) {
      const [disk, promises] = [new MemoryDisk(), new Promises()];
      disk.haltAfter(at);
      await live(disk, promises, SCRIPT);
      const reports = await checkAtLast(disk, promises, seeded(at * 1000 + seed));
      tornTails += reports.filter(({ text }) => text.includes('torn tail')).length;
    }
  }
  expect(tornTails).toBeGreaterThan(3);
});

test('what a restart finds after a kill at any one disk operation survives a power loss', async () => {
  for (let at = await operationsInScript(); at >= 0; at--) {
    const [disk, promises] = [new MemoryDisk(), new Promises()];
    disk.haltAfter(at);
    await live(disk, promises, SCRIPT);
    disk.killProcess();
    await live(disk, promises, []);
    await checkAtLast(disk, promises, () => 0);
  }
});

test.each(['EIO', 'ENOSPC', 'EMFILE'])('%s at any one disk operation breaks no promise', async (code) => {
  for (let at = await operationsInScript(); at > 0; at--) {
    const [disk, promises] = [new MemoryDisk(), new Promises()];
    disk.intercept = (operation, path) => {
      if (disk.history.length === at) throw diskError(code, operation, path);
    };
    await live(disk, promises, SCRIPT, () => disk.history.length >= at);
    disk.intercept = () => undefined;
    if (at % 2 === 0) {
      disk.killProcess();
      await live(disk, promises, [[append(1)]]);
    }
    await checkAtLast(disk, promises, seeded(at));
  }
});

test('any work, under repeated kills, power losses and a filling disk, breaks no promise', async () => {
  const step = fc.oneof(
    {
      weight: 4,
      arbitrary: fc.array(fc.nat(1500), { minLength: 1, maxLength: 3 }).map((sizes) => append(...sizes)),
    },
    fc.record({ kind: fc.constant('trim' as const), keep: fc.nat(4) }),
    fc.record({ kind: fc.constantFrom('checkpoint' as const, 'remove' as const), position: fc.nat(2) }),
  );
  const round = fc.oneof(
    { weight: 15, arbitrary: fc.array(step, { minLength: 1, maxLength: 3 }) },
    fc.constant<Round>([{ kind: 'discard' }]),
  );
  const life = fc.record({
    rounds: fc.array(round, { minLength: 3, maxLength: 10 }),
    operations: fc.noBias(fc.nat(130)),
    room: fc.option(fc.nat(6000), { freq: 2, nil: Infinity }),
    losesPower: fc.boolean(),
  });
  const property = fc.asyncProperty(
    fc.array(life, { minLength: 1, maxLength: 6 }),
    fc.integer(),
    async (lives, seed) => {
      const [disk, promises, chance] = [new MemoryDisk(), new Promises(), seeded(seed)];
      disk.maxTransfer = 1000;
      for (const { rounds, operations, room, losesPower } of lives) {
        disk.haltAfter(operations);
        disk.capacity = disk.usedBytes + room;
        await live(disk, promises, rounds, () => disk.isHalted || room < Infinity);
        if (losesPower) disk.losePower(chance);
        else disk.killProcess();
      }
      disk.capacity = Infinity;
      await checkAtLast(disk, promises, chance);
    },
  );
  await fc.assert(property, { numRuns: runs(250) });
});

test('power loss at any step of a discard leaves all of the group or none', async () => {
  const outcomes = new Set<number>();
  for (let at = 0, isHalted = true; isHalted; at++) {
    for (let seed = 0; seed < runs(12); seed++) {
      const [disk, promises] = [new MemoryDisk(), new Promises()];
      const bank = await openBank(disk, OPTIONS);
      for (const round of SCRIPT.slice(0, 3)) await promises.play(bank, round);
      await bank.close();
      disk.haltAfter(at);
      promises.mayBeDiscarded = true;
      isHalted = await bank.storage.discard('bank').then(
        () => false,
        () => true,
      );
      await checkAtLast(disk, promises, seeded(at * 1000 + seed));
      if (!isHalted) expect(promises.last).toBe(0);
      outcomes.add(promises.last);
    }
  }
  expect(outcomes.size).toBe(2);
});

test('these checks catch a disk that only pretends to sync', async () => {
  const [disk, promises] = [new MemoryDisk(), new Promises()];
  await live(disk, promises, []);
  disk.killProcess();
  const open = disk.open.bind(disk);
  disk.open = async (path, mode) => ({ ...(await open(path, mode)), sync: () => Promise.resolve() });
  await live(disk, promises, [[append(10)]]);
  await expect(checkAtLast(disk, promises, () => 0)).rejects.toThrow('acknowledged records survive');
});

test('a discard that a crash interrupted is finished at the next start, though the group is never opened', async () => {
  const disk = new MemoryDisk();
  const bank = await openBank(disk);
  await bank.log.append(1, bytes('secret'));
  await bank.close();
  disk.failNext('remove', 'EIO');
  await expect(bank.storage.discard('bank')).rejects.toThrow("Can't discard /data/bank");
  disk.losePower();
  expect(await (await openData(disk, { readOnly: true })).storage.groups()).toEqual([]);
  await openData(disk);
  expect(await disk.list('/data')).toEqual(['.lock']);
});
