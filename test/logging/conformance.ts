import fc from 'fast-check';
import { describe, expect, onTestFinished, test } from 'vitest';
import { AppendError, type LogRecord, MAX_RECORD_BYTES, type Storage } from '../../src/logging/storage.js';
import { runs } from '../support/scale.js';
import { bytes, failureOf, noise, recordsOf, same, text, textsOf } from './support.js';

export interface BackEnd {
  /** Makes an empty place for data, and gives a function that opens it, as each start of a node would. */
  create(): () => Promise<Storage>;
  /** The largest payload of a record that the suite may append. */
  readonly largeRecordBytes: number;
}

/** What every back end must do. It assumes nothing about how much a trim drops, or when. */
export function describeStorage(name: string, backEnd: BackEnd) {
  async function start() {
    const open = backEnd.create();
    const begin = async () => {
      const storage = await open();
      return { storage, store: await storage.open('bank') };
    };
    let current = await begin();
    onTestFinished(() => current.storage.close());
    const restart = async () => {
      await current.storage.close();
      current = await begin();
      return { ...current.store, storage: current.storage };
    };
    return { ...current.store, storage: current.storage, restart };
  }

  describe(`${name}: the log`, () => {
    test('is empty at first', async () => {
      const { log, checkpoints } = await start();
      expect([log.first, log.last, await recordsOf(log), checkpoints.positions]).toEqual([1, 0, [], []]);
    });

    test('numbers entries from 1 without gaps, also across a restart', async () => {
      const { log, restart } = await start();
      expect(await log.append(3, bytes('a'))).toEqual({ first: 1, count: 3, payload: bytes('a') });
      const again = (await restart()).log;
      expect(await again.append(2, bytes('b'))).toMatchObject({ first: 4, count: 2 });
      expect([again.first, again.last, await textsOf(again)]).toEqual([1, 5, ['a', 'b']]);
    });

    test('settles waiting appends in the order of the calls, each counted in `last` by then', async () => {
      const { log } = await start();
      const settled: [number, boolean][] = [];
      const names = Array.from({ length: 200 }, (_, index) => String(index));
      await Promise.all(
        names.map((name) =>
          log.append(1, bytes(name)).then(({ first }) => settled.push([first, log.last >= first])),
        ),
      );
      expect(settled).toEqual(names.map((_, index) => [index + 1, true]));
      expect(await textsOf(log)).toEqual(names);
    });

    test('reads from the record that holds a position, and nothing from beyond the end', async () => {
      const { log } = await start();
      await Promise.all([log.append(2, bytes('a')), log.append(3, bytes('b')), log.append(1, bytes('c'))]);
      const reads = await Promise.all([1, 2, 3, 5, 6, 7, 99].map((from) => textsOf(log, from)));
      expect(reads.map((read) => read.join(''))).toEqual(['abc', 'abc', 'bc', 'bc', 'c', '', '']);
    });

    test('keeps empty, zero-filled and large payloads exactly', async () => {
      const { log, restart } = await start();
      const large = Buffer.alloc(backEnd.largeRecordBytes, noise(1001));
      const payloads = [bytes(''), new Uint8Array(3000), large, noise(100).subarray(7, 50)];
      await Promise.all(payloads.map((payload) => log.append(1, payload)));
      const records = await recordsOf((await restart()).log);
      expect(records.map(({ payload }, index) => same(payload, payloads[index]!))).toEqual(
        payloads.map(() => true),
      );
    });

    test('counts past 2^32 positions', async () => {
      const { log, restart } = await start();
      for (const name of 'abc') await log.append(2 ** 31, bytes(name));
      const again = (await restart()).log;
      expect([again.last, await textsOf(again, 2 ** 32 + 1)]).toEqual([3 * 2 ** 31, ['c']]);
    });

    test('is not altered through a payload that was appended or read, which has a buffer of its own', async () => {
      const { log } = await start();
      const payload = bytes('kept');
      await log.append(1, payload);
      payload.fill(0);
      const [record] = await recordsOf(log);
      expect(record!.payload.fill(0).buffer.byteLength).toBe(4);
      expect(await textsOf(log)).toEqual(['kept']);
    });

    test('refuses a record that is too large or holds no entry, and goes on', async () => {
      const { log } = await start();
      for (const refused of [
        () => log.append(1, new Uint8Array(MAX_RECORD_BYTES + 1)),
        () => log.append(0, bytes('a')),
        () => log.append(1.5, bytes('a')),
      ]) {
        const error = await failureOf(refused());
        expect(error).toBeInstanceOf(AppendError);
        expect(error).toMatchObject({ mayBeStored: false, fatal: false });
      }
      expect(await log.append(1, bytes('a'))).toMatchObject({ first: 1 });
    });

    test('keeps `last` when everything is trimmed', async () => {
      const { log, restart } = await start();
      for (const name of 'abc') await log.append(2, noise(400, name.charCodeAt(0)));
      await log.trim(1000);
      const again = (await restart()).log;
      expect(again.last).toBe(6);
      expect(await again.append(1, bytes('d'))).toMatchObject({ first: 7 });
      expect(await textsOf(again, 7)).toEqual(['d']);
    });

    test('shrinks under repeated trims, and refuses to read what is gone', async () => {
      const { log } = await start();
      for (let round = 0; round < 5; round++) {
        await log.append(1, bytes('a'));
        await log.trim(log.last);
      }
      expect(log.first).toBeGreaterThan(1);
      expect(await failureOf(recordsOf(log, log.first - 1))).toMatchObject({ code: 'data-missing' });
    });

    test('never skips for a reader whom a trim overtakes', async () => {
      const { log } = await start();
      for (let count = 0; count < 20; count++) await log.append(1, noise(300));
      const seen: number[] = [];
      const outcome = await (async () => {
        for await (const { first } of log.read(1)) {
          seen.push(first);
          await log.trim(18);
        }
        return seen.length;
      })().catch((error: { code: string }) => error.code);
      expect([20, 'data-missing']).toContain(outcome);
      expect(seen).toEqual(seen.map((_, index) => index + 1));
    });

    test('serves a reader while appends go on and trims follow behind it', async () => {
      const { log } = await start();
      for (let count = 0; count < 30; count++) await log.append(1, noise(100));
      const seen: number[] = [];
      for await (const { first } of log.read(1)) {
        seen.push(first);
        if (first <= 30) await Promise.all([log.append(1, noise(100)), log.trim(first)]);
      }
      expect(seen.length).toBeGreaterThanOrEqual(30);
      expect(seen).toEqual(seen.map((_, index) => index + 1));
    });

    test('agrees with a plain list under any appends, trims and restarts', async () => {
      const record = fc.record({ count: fc.integer({ min: 1, max: 4 }), size: fc.nat(1500) });
      const step = fc.oneof(
        { weight: 3, arbitrary: fc.array(record, { minLength: 1, maxLength: 4 }) },
        fc.record({ trim: fc.nat(100) }),
        fc.record({ read: fc.nat(100) }),
        fc.constant('restart' as const),
      );
      const property = fc.asyncProperty(fc.array(step, { maxLength: 25, size: 'max' }), async (steps) => {
        const started = await start();
        let { log } = started;
        const model: LogRecord[] = [];
        let [last, trimmed] = [0, 1];
        for (const step of [...steps, 'restart' as const, { read: 0 }]) {
          if (step === 'restart') {
            ({ log } = await started.restart());
          } else if (Array.isArray(step)) {
            const appends = step.map(({ count, size }) => {
              model.push({ first: last + 1, count, payload: noise(size, last) });
              last += count;
              return log.append(count, model.at(-1)!.payload);
            });
            await Promise.all(appends);
          } else if ('trim' in step) {
            const before = 1 + (step.trim % (last + 1));
            trimmed = Math.max(trimmed, before);
            await log.trim(before);
          } else {
            const from = log.first + (step.read % (last + 2 - log.first));
            const plain = ({ first, count, payload }: LogRecord) => [
              first,
              count,
              Buffer.from(payload).toString('hex'),
            ];
            const expected = model.filter(({ first, count }) => first + count > from);
            expect((await recordsOf(log, from)).map(plain)).toEqual(expected.map(plain));
          }
          expect(log.last).toBe(last);
          expect(log.first).toBeLessThanOrEqual(trimmed);
        }
      });
      await fc.assert(property, { numRuns: runs(15) });
    });
  });

  describe(`${name}: checkpoints and code`, () => {
    test('checkpoints are listed newest first, replaced, removed, and kept across a restart', async () => {
      const { checkpoints, restart } = await start();
      await Promise.all(
        [9, 100, 0, 20].map((position) => checkpoints.write(position, bytes(`at ${position}`))),
      );
      await checkpoints.write(9, bytes('again'));
      await checkpoints.remove(20);
      await checkpoints.remove(21);
      expect(checkpoints.positions).toEqual([100, 9, 0]);
      const again = (await restart()).checkpoints;
      const read = await Promise.all(again.positions.map((position) => again.read(position)));
      expect(read.map(text)).toEqual(['at 100', 'again', 'at 0']);
      expect(await failureOf(again.read(20))).toMatchObject({ code: 'data-missing' });
    });

    test('a checkpoint may be empty or large', async () => {
      const { checkpoints } = await start();
      for (const payload of [bytes(''), Buffer.alloc(2_500_000, noise(1001))]) {
        await checkpoints.write(1, payload);
        expect(same(await checkpoints.read(1), payload)).toBe(true);
      }
    });

    test('code is kept by its id, and the later of two writes wins', async () => {
      const { code, restart } = await start();
      await Promise.all([code.write('ab12', bytes('old')), code.write('ab12', bytes('new'))]);
      const again = (await restart()).code;
      expect(text(await again.read('ab12'))).toBe('new');
      expect(await failureOf(again.read('ab13'))).toMatchObject({ code: 'data-missing' });
      await expect(again.write('../x', bytes(''))).rejects.toThrow('lower-case hex');
    });
  });

  describe(`${name}: groups`, () => {
    test('are listed in order, and share nothing', async () => {
      const { storage, log } = await start();
      for (const group of ['zoo', 'café 2.0', '_a'])
        await (await storage.open(group)).log.append(1, bytes(group));
      expect(await storage.groups()).toEqual(['_a', 'bank', 'café 2.0', 'zoo']);
      expect(log.last).toBe(0);
    });

    test('can be open only once at a time, and are not discarded while open', async () => {
      const { storage, close } = await start();
      expect(await failureOf(storage.open('bank'))).toMatchObject({ code: 'data-locked' });
      expect(await failureOf(storage.discard('bank'))).toMatchObject({ code: 'data-locked' });
      await close();
      const both = await Promise.allSettled([storage.open('bank'), storage.open('bank')]);
      expect(both.map(({ status }) => status)).toEqual(['fulfilled', 'rejected']);
    });

    test('start afresh once discarded', async () => {
      const { storage, log, checkpoints, code, close, restart } = await start();
      await Promise.all([
        log.append(1, bytes('a')),
        checkpoints.write(1, bytes('b')),
        code.write('c', bytes('c')),
      ]);
      await close();
      await storage.discard('bank');
      await storage.discard('never-there');
      expect(await storage.groups()).toEqual([]);
      const again = await restart();
      expect([again.log.last, again.checkpoints.positions]).toEqual([0, []]);
      expect(await failureOf(again.code.read('c'))).toMatchObject({ code: 'data-missing' });
    });

    test('closing waits for the writes under way, and refuses later ones', async () => {
      const { storage, log, checkpoints, code, close, restart } = await start();
      let settled = 0;
      for (const write of [log.append(1, bytes('a')), checkpoints.write(1, bytes('b')), log.trim(1)]) {
        void write.then(() => settled++);
      }
      await Promise.all([storage.close(), close()]);
      expect(settled).toBe(3);
      expect(await failureOf(log.append(1, bytes('c')))).toMatchObject({ mayBeStored: false, fatal: true });
      for (const late of [
        () => checkpoints.write(2, bytes('')),
        () => code.write('c', bytes('')),
        () => log.trim(2),
      ]) {
        expect(await failureOf(late())).toMatchObject({ code: 'storage-failed' });
      }
      const again = await restart();
      expect([await textsOf(again.log), again.checkpoints.positions]).toEqual([['a'], [1]]);
    });
  });
}
