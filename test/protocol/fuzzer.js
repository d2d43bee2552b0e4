// node --max-old-space-size=N fuzzer.js frames|values SEED RUNS
// Feeds a decoder hostile input. Work is counted, never timed: the bytes that are allocated or copied, and what is
// given to the built-ins that can take more than linear time. It prints the worst that it saw, as JSON.
import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import { pack } from 'msgpackr';
import { CallError } from '../../dist/base/errors.js';
import { checkedArguments } from '../../dist/base/foreign.js';
import { decodeValue, encodeValue } from '../../dist/base/value.js';
import {
  encodeFrame,
  FrameReader,
  greeting,
  MAX_FRAME_BYTES,
  Violation,
} from '../../dist/protocol/binary/frames.js';
import { ServerChannel } from '../../dist/protocol/binary/server.js';
import { entrance } from '../../dist/protocol/entrance.js';
import { Random } from '../../dist/testing/random.js';

const [target, seed, runs] = [process.argv[2], ...process.argv.slice(3).map(Number)];
const random = new Random(seed, target);
const many = (most, make) => Array.from({ length: random.below(most + 1) }, make);
const tally = { accepted: 0, refused: 0, worst: {} };
let work;

function count(object, name, kind, costOf) {
  const add = (args) => work && (work[kind] = (work[kind] ?? 0) + costOf(...args));
  object[name] = new Proxy(object[name], {
    apply: (inner, self, args) => (add(args), Reflect.apply(inner, self, args)),
    construct: (inner, args, derived) => (add(args), Reflect.construct(inner, args, derived)),
  });
}

/** Gives what `decode` does, or undefined if it throws a `Refusal`. `scale` gives each kind of work its unit. */
function measured(decode, Refusal, scale) {
  work = {};
  try {
    const result = decode();
    tally.accepted++;
    return result;
  } catch (error) {
    if (!(error instanceof Refusal)) throw error;
    tally.refused++;
    return undefined;
  } finally {
    for (const [kind, amount] of Object.entries(work))
      tally.worst[kind] = Math.max(tally.worst[kind] ?? 0, amount / scale(kind));
    work = undefined;
  }
}

function mutated(list, insertion) {
  for (let edits = random.below(4); edits > 0; edits--) {
    const [at, length] = [random.below(list.length + 1), random.below(4)];
    const added = random.pick([
      [],
      insertion(),
      insertion(),
      list.slice(random.below(list.length)).slice(0, 20),
    ]);
    list = [...list.slice(0, at), ...added, ...list.slice(at + length)];
  }
  return list;
}

function fuzzFrames() {
  count(Buffer, 'allocUnsafe', 'allocatedPerByte', (size) => size);
  const framed = (body) =>
    Buffer.concat([Buffer.from(Uint32Array.of(body.length).buffer).reverse(), Buffer.from(body)]);
  const scalar = () =>
    random.pick([
      null,
      true,
      false,
      random.below(6),
      0x40 + random.below(64),
      random.next(),
      2 ** 40,
      0.5,
      'é😀'.repeat(random.below(60)),
      '[]',
      'a=b',
    ]);
  const call = () =>
    [0, random.below(99), 'g', 'm', '[1]', 's', 1, 0, 'all', true, 'a=b', null].map((item) =>
      random.chance(0.05) ? scalar() : item,
    );
  const items = () => many(4, () => random.pick([call(), call(), [2, 1], [3], [4], [scalar()]])).flat();
  const huge = [0xff, 0xff, 0xff, 0xff];
  const abuses = [
    ...[0xc6, 0xc9, 0xdb, 0xdd, 0xdf].map((token) => [token, ...huge]),
    ...[0x72, 0x69, 0x70, 0x73, 0x78, 0x65, 0x62, 0x42, 0x74].map((type) => [0xd4, type, 0x40]),
    ...[new Set([1]), new Date(0), /a/, 2n ** 63n, { a: 1 }, [[1]], -1].map((value) => [...pack(value)]),
    [0xc1],
  ];
  const insertion = () => (random.chance(0.5) ? random.pick(abuses) : [random.below(256)]);

  const read = (bytes, pieceBytes) => {
    const [reader, frames] = [new FrameReader(MAX_FRAME_BYTES.toNode), []];
    for (let at = 0; at < bytes.length;) {
      reader.push(bytes.subarray(at, (at += pieceBytes())));
      for (let frame; (frame = reader.next());) frames.push(frame);
    }
    return frames;
  };
  const backend = { call: (_, onReply) => onReply('=1') };
  const node = entrance(
    { backend, dataId: 'a', interceptors: [], report: (_, error) => assert.fail(error) },
    'tcp',
  );
  const socket = { write: () => true, pause() {}, resume() {}, end() {}, destroy() {} };
  const attempt = (bytes, pieceBytes = () => random.magnitude(1, 65_536)) => {
    const frames = measured(
      () => read(bytes, pieceBytes),
      Violation,
      () => bytes.length,
    );
    for (const frame of frames ?? []) {
      assert(frame.length <= bytes.length);
      assert(frame.every((item) => item === null || ['string', 'number', 'boolean'].includes(typeof item)));
    }
    // However it is split, a stream means the same; and a whole node's end of it never throws.
    if (frames)
      assert.deepEqual(
        read(bytes, () => Infinity),
        frames,
      );
    else assert.throws(() => read(bytes, () => Infinity), Violation);
    const due = [];
    new ServerChannel(socket, { after: () => () => {}, soon: (task) => due.push(task) }, node, () => {}).data(
      Buffer.concat([greeting(), bytes]),
    );
    for (const task of due) task();
    return frames;
  };

  const room = MAX_FRAME_BYTES.toNode - 16;
  for (const filler of [[0x91], [0x81], [0xdc, 0xff, 0xff], [0xd4, 0x72, 0x40, 0x91, 0xa1, 0x61]])
    assert.equal(attempt(framed(Buffer.alloc(room, Buffer.from(filler)))), undefined);
  assert.equal(
    attempt(framed(Buffer.concat([Buffer.from([0xdd, 0, 0x3f, 0xff, 0xf0]), Buffer.alloc(room)]))),
    undefined,
  );
  assert.deepEqual(attempt(Buffer.from([0, 0x40, 0, 0, 0x91])), []);
  assert.equal(attempt(encodeFrame(['x'.repeat(100_000)]), () => 1).length, 1);
  for (let run = 0; run < runs; run++) {
    const sent = many(3, items);
    const frames = sent.map(encodeFrame);
    assert.deepEqual(
      read(Buffer.concat(frames), () => random.between(1, 99)),
      sent,
    );
    const inner = Buffer.concat(frames.map((frame) => framed(mutated([...frame.subarray(4)], insertion))));
    attempt(random.chance(0.8) ? inner : Buffer.from(mutated([...inner], insertion)));
  }
}

function fuzzValues() {
  count(JSON, 'parse', 'parsedPerCharacter', (text) => text.length);
  count(globalThis, 'BigInt', 'digitsSquaredPerCharacter', (digits) => digits.length ** 2);
  count(globalThis, 'RegExp', 'regExpLength', (source) => source.length);
  count(globalThis, 'RegExp', 'propertyEscapes', (source) => source.split(/\\p/i).length - 1);
  // The hash of a string is seeded, so only other keys can be chosen to collide.
  for (const name of ['Map', 'Set'])
    count(
      globalThis,
      name,
      'hashedKeys',
      (keys) => keys?.filter((key) => typeof key !== 'string').length ?? 0,
    );
  const attempt = (text, isCompared = true) => {
    const scale = (kind) => (kind.endsWith('PerCharacter') ? Math.max(1, text.length) : 1);
    const checked = measured(() => checkedArguments(text), CallError, scale);
    if (checked === undefined) return undefined;
    assert(checked.length <= 2 ** 20 && checked.isWellFormed() && !/[\n\r]/.test(checked));
    // It means what it meant, and a replica can decode it.
    const meaningOf = (each) => encodeValue(decodeValue(each), 'value', Infinity);
    if (isCompared) assert.equal(meaningOf(checked), meaningOf(text));
    if (isCompared) assert.equal(checkedArguments(checked), checked);
    return checked;
  };

  const tagged = (kind, data) => `{"$":"${kind}","v":${data}}`;
  const regExp = (source, flags = '') => tagged('RegExp', JSON.stringify([source, flags]));
  const filled = (item) => `~[[${Array(Math.floor((2 ** 20 - 8) / (item.length + 1))).fill(item)}]]`;
  const nested = (open, close) => `~[${open.repeat(170_000)}0${close.repeat(170_000)}]`;
  const refused = [
    `~[${tagged('bigint', `"${'7'.repeat(1_000_000)}"`)}]`,
    `~[${tagged('bigint', `"0x${'f'.repeat(90_000)}"`)}]`,
    `~[${regExp('\\p{L}'.repeat(150_000), 'u')}]`,
    `~[${regExp('\\p{RGI_Emoji}'.repeat(200), 'iv')}]`,
    `~[${regExp('('.repeat(30_000) + '\\1'.repeat(30_000) + ')'.repeat(30_000))}]`,
    filled(regExp('\\P{L}', 'iv')),
    `~[${tagged('ArrayBuffer', 2 ** 32)},${tagged('Float64Array', '{"length":1e9}')}]`,
    ...[nested('[', ']'), nested('[', ']').slice(1), nested('{"a":', '}'), '['.repeat(2 ** 20)],
    `~[${'{"$":"Set","v":['.repeat(40_000)}${']}'.repeat(40_000)}]`,
    `[${' '.repeat(2 ** 22)}]`,
  ];
  for (const text of refused) assert.equal(attempt(text), undefined, text.slice(0, 60));
  // V8 hashes a BigInt by its lowest 64 bits, so a real Set of these takes quadratic time.
  const colliding = Array.from({ length: 20_000 }, (_, n) => tagged('bigint', `"${BigInt(n) << 64n}"`));
  const accepted = [
    `~[${tagged('Set', `[${colliding}]`)}]`,
    `~[${tagged('bigint', `"${'7'.repeat(100_000)}"`)},${regExp('\\p{L}'.repeat(256), 'u')}]`,
    filled('{"4000000000":0,"999":0}').slice(1),
    `~[${tagged('Uint8Array', `"${'A'.repeat(1_000_000)}"`)}]`,
  ];
  for (const text of accepted) assert.equal(attempt(text, false)?.length, text.length, text.slice(0, 60));

  const KINDS = [
    'undefined',
    'number',
    'bigint',
    'Date',
    'Map',
    'Set',
    'RegExp',
    'Error',
    'Object',
    'ArrayBuffer',
    'Int32Array',
    'DataView',
    'constructor',
  ];
  const LEAVES = [
    '0',
    '-0',
    '1e999',
    'null',
    'true',
    '"12"',
    '"-0"',
    '"AAAAAA=="',
    '"\\ud800\\n"',
    '"(a"',
    '"u"',
    '"TypeError"',
    '["a+","gi"]',
    '[[1,2],[1,3]]',
  ];
  const KEYS = [
    '$',
    'v',
    'a',
    '0',
    '__proto__',
    'toJSON',
    'name',
    'stack',
    'cause',
    'length',
    'forEach',
    'toString',
  ];
  const value = (depth) => {
    const shape = depth === 0 ? 0 : random.below(5);
    if (shape <= 1) return random.pick(LEAVES);
    if (shape === 2) return `[${many(3, () => value(depth - 1))}]`;
    if (shape === 3) return `{${many(3, () => `"${random.pick(KEYS)}":\n${value(depth - 1)}`)}}`;
    return tagged(random.pick(KINDS), value(depth - 1));
  };
  for (let run = 0; run < runs; run++) {
    const text = `${random.pick(['~', '~', ''])}[${many(2, () => value(4))}]`;
    attempt(
      random.chance(0.7) ? text : mutated([...text], () => [random.pick([...'[]{}",:\\~$0\ud800'])]).join(''),
    );
  }
  assert.deepEqual(Object.keys(Object.prototype), []);
}

({ frames: fuzzFrames, values: fuzzValues })[target]();
// On Linux, maxRSS starts at that of the parent process.
const peakKb =
  process.platform === 'linux'
    ? Number(/VmHWM:\s*(\d+)/.exec(readFileSync('/proc/self/status', 'utf8'))[1])
    : process.resourceUsage().maxRSS;
console.log(JSON.stringify({ ...tally, residentMb: peakKb / 1024 }));
