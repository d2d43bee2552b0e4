import fc from 'fast-check';
import { Packr } from 'msgpackr';
import { expect, test } from 'vitest';
import { DEFAULT_RETENTION } from '../../src/base/properties.js';
import { failureOf, type Reply } from '../../src/base/reply.js';
import { encodeCheckpoint } from '../../src/replica/checkpoint.js';
import { Keys } from '../../src/replica/filter/keys.js';
import { runs } from '../support/scale.js';

const joined = (pieces) => Buffer.concat(pieces.map((piece) => Buffer.from(piece)));
const MEBIBYTE = new Uint8Array(2 ** 20);
const REPLIES: Reply[] = ['=1', '="é\\n\\"😀"', `="${'x'.repeat(3000)}"`];

test('the table of keys gives the verdicts, and the checkpoint, that plain lists do', () => {
  const retention = { ...DEFAULT_RETENTION, maxReplyBytes: 100_000, keepMs: 5000 };
  const step = fc.tuple(
    fc.constantFrom('call', 'call', 'call', 'begin', 'finish', 'wait', 'store'),
    fc.nat(200),
    fc.constantFrom(0, 0, 1, 2),
  );
  fc.assert(
    fc.property(fc.array(step, { maxLength: 16, size: 'max' }), (script) => {
      let [keys, now, count] = [new Keys(), 1000, 0];
      const [running, answered, bare]: [string, string, number | Reply, number][][] = [[], [], []];
      const bytes = () =>
        answered.reduce((sum, [key, , reply]) => sum + key.length + 200 + `${reply}`.length, 0);
      const begin = () => {
        const key = `"key" ${++count}`;
        keys.begin(key, 'add', '[1]', count);
        running.push([key, 'add\n[1]', count, 0]);
      };
      const finish = (index: number, reply: Reply) => {
        const [[key, fingerprint]] = running.splice(index, 1);
        keys.complete(key, reply, now, retention);
        answered.push([key, fingerprint, reply, now]);
        while (bytes() > retention.maxReplyBytes) bare.push(answered.shift()!);
      };
      for (const [kind, number, reply] of script) {
        if (kind === 'begin') begin();
        if (kind === 'finish' && running.length > 0) finish(number % running.length, REPLIES[reply]);
        for (let n = 0; kind === 'call' && n < number; n++) {
          begin();
          finish(running.length - 1, REPLIES[reply]);
        }
        if (kind === 'wait') {
          keys.expire((now += 1000 * (number % 5)), retention);
          for (const list of [bare, answered]) while (list[0]?.[3] < now - retention.keepMs) list.shift();
        }
        const { json, history } = keys.snapshot();
        expect([joined(json).toString(), joined(history).length]).toEqual([
          JSON.stringify({ running, answered }),
          12 * bare.length,
        ]);
        if (kind === 'store')
          (keys = new Keys()).restore(JSON.parse(joined(json).toString()), joined(history));
      }
      const known = new Map([...running, ...answered].map(([key, , verdict]) => [key, verdict]));
      for (const [key] of bare) known.set(key, '!reply-expired');
      const all = Array.from({ length: count + 5 }, (_, n) => `"key" ${n}`);
      const verdicts = all.map((key) => keys.check(key, 'add', '[1]', now, retention));
      expect(
        verdicts.map((each) => (`${each}`[0] === '!' ? `!${failureOf(each as Reply).code}` : each)),
      ).toEqual(all.map((key) => known.get(key)));
    }),
    { numRuns: runs(25) },
  );
});

test('a filter that no restore could read as one string is refused', () => {
  const none = new Uint8Array();
  const filter = Array.from({ length: 513 }, () => MEBIBYTE);
  const draft = {
    header: {} as never,
    bootstrap: none,
    runtime: none,
    filter,
    keyHistory: none,
    state: none,
  };
  expect(() => encodeCheckpoint(draft)).toThrow(/more than \d+ bytes/);
});

test.each([0, 255, 256, 65_535, 65_536])(
  'a checkpoint with parts of %i bytes is what msgpackr writes',
  (length) => {
    const part = Buffer.alloc(length, 'a');
    const inPieces = [part.subarray(0, length >> 1), part.subarray(length >> 1).toString()];
    const parts = { bootstrap: part, runtime: part, filter: inPieces, keyHistory: ['é'], state: part };
    const expected = new Packr().pack([1, Buffer.from('{}'), part, part, part, Buffer.from('é'), part]);
    expect(Buffer.compare(encodeCheckpoint({ header: {} as never, ...parts }), expected)).toBe(0);
  },
);
