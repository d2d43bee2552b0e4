import fc from 'fast-check';
import { expect, test } from 'vitest';
import type { Reply } from '../../src/base/reply.js';
import type { Call, OnReply, Transport } from '../../src/protocol/backend.js';
import { MAX_UNSENT_LENGTH } from '../../src/protocol/binary/client.js';
import { encodeFrame, FrameReader, greeting } from '../../src/protocol/binary/frames.js';
import { Kind } from '../../src/protocol/binary/messages.js';
import { binaryProtocol } from '../../src/protocol/binary/protocol.js';
import { SERVER_LIMITS } from '../../src/protocol/binary/server.js';
import { connectOn, type ConnectOptions } from '../../src/protocol/client/connect.js';
import { entrance } from '../../src/protocol/entrance.js';
import type { Protocol } from '../../src/protocol/protocol.js';
import { Random } from '../../src/testing/random.js';
import { runs } from '../support/scale.js';
import { Pipes } from './pipes.js';

/** The real client, channels and entrance, in front of groups that only note what comes. */
function world(seed = 1, limits: Partial<typeof SERVER_LIMITS> = {}) {
  const random = new Random(seed);
  const pipes = new Pipes(random);
  const binary = binaryProtocol(pipes, pipes.clock, { limits: { ...SERVER_LIMITS, ...limits } });
  // Without its own heartbeat to rely on, the client pings it as it does HTTP.
  const pinged: Protocol = {
    schemes: ['pinged'],
    connect({ pathname }, context) {
      const connection = binary.connect(new URL(`unix://${pathname}`), { ...context, heartbeatMs: 1e9 });
      return { call: connection.call.bind(connection), close: () => connection.close() };
    },
  };
  const arrived: { call: Call; dataId: string; onReply: OnReply; isCancelled: boolean }[] = [];
  const self = {
    ...{ random, pipes, arrived },
    /** How long a call takes. Undefined leaves it to the test. */
    takesMs: (): number | undefined => undefined,
    serve(path: string, dataId = 'ours') {
      const backend: Transport = {
        openSession: (_, onReply) => void onReply(`="s${random.next()}"`),
        closeSession: (_, __, onReply) => void onReply('=null'),
        call(call, onReply) {
          const arrival = { call, dataId, onReply, isCancelled: false };
          arrived.push(arrival);
          const ms = self.takesMs();
          if (ms !== undefined) pipes.after(ms, () => onReply(`=${call.args}`));
          return () => void (arrival.isCancelled = true);
        },
      };
      const options = { backend, dataId, interceptors: [], report: (_, error) => expect.unreachable(error) };
      return binary.accept(new URL(`unix://${path}`), entrance(options, 'unix'));
    },
    client: (addresses: string | string[], options: ConnectOptions = {}) =>
      connectOn(
        { protocols: [binary, pinged], clock: pipes.clock, background: pipes.clock },
        addresses,
        options,
      ),
    /** A connection with no client on top, and so no retries. */
    bare() {
      const [replies, breaks] = [[] as Reply[], [] as string[]];
      const connection = binary.connect(new URL('unix:///a'), {
        heartbeatMs: 1000,
        broken: (why) => breaks.push(why),
      });
      const call = (args = '[]') =>
        connection.call({ group: 'g', method: 'm', args, identity: { kind: 'none' } }, (reply) =>
          replies.push(reply),
        );
      return { replies, breaks, call, end: pipes.ends.at(-1)! };
    },
    /** A client that writes what it likes. */
    raw(...bytes: Uint8Array[]) {
      const reader = new FrameReader(Infinity);
      pipes.connect({ path: '/a' }, () => ({ data: (chunk) => reader.push(chunk), drain() {}, closed() {} }));
      const end = pipes.ends.at(-1)!;
      for (const each of bytes) end.write(each);
      return { reader, end };
    },
  };
  return self;
}

const big = (length: number) => JSON.stringify(['x'.repeat(length)]);

test('over streams that are split, delayed, cut and silenced, each call keeps one identity and gets an honest outcome', async () => {
  const reached = { retried: 0, pauses: 0, unknown: 0, 'not-executed': 0, lateSuccess: 0 };
  const property = async (seed: number) => {
    const w = world(seed, { windowCalls: 8, windowLength: 4096, heartbeatMs: 300 });
    const { random, pipes, arrived } = w;
    const servers = { '/a': await w.serve('/a'), '/b': await w.serve('/b') };
    await w.serve('/other', 'other');
    w.takesMs = () => (random.chance(0.1) ? random.below(2000) : random.below(5));
    const addresses = ['/a', '/other', '/b'].map((path) => `${random.pick(['unix', 'pinged'])}://${path}`);
    const client = w.client(random.chance(0.2) ? addresses[0] : addresses, { heartbeatMs: 200 });
    const outcomes = new Map<number, string>();
    const call = (n: number, timeoutMs: number) => {
      const text = 'é€x'.repeat(random.chance(0.05) ? 12_000 : random.magnitude(1, 300));
      client
        .group('g', { timeoutMs })
        .echo(n, text)
        .then(
          (result) => outcomes.set(n, String(result) === `${n},${text}` ? 'ok' : 'wrong reply'),
          (error) => outcomes.set(n, error.outcome),
        );
    };
    call(0, Infinity);
    await pipes.run(60_000, () => outcomes.size === 1);

    const patient = [0];
    for (let n = 1; n < 60; n++) {
      const timeoutMs = random.pick([Infinity, Infinity, 30, 500, 1500]);
      if (timeoutMs === Infinity) patient.push(n);
      pipes.after(200 * random.below(15), () => call(n, timeoutMs));
    }
    for (let faults = random.below(10); faults > 0; faults--) {
      pipes.after(200 * random.below(15) + random.below(30), async () => {
        const end = pipes.ends.findLast((each) => !each.isClosed) ?? pipes.ends[0];
        const path = random.pick(['/a', '/b'] as const);
        const kind = random.pick(['cut', 'mute', 'deaf', 'both', 'restart']);
        if (kind === 'cut') random.pick([end, end.peer]).destroy();
        end.isSilenced ||= kind === 'mute' || kind === 'both';
        end.peer.isSilenced ||= kind === 'deaf' || kind === 'both';
        if (kind !== 'restart' || servers[path] === undefined) return;
        await servers[path].close();
        delete servers[path];
        pipes.after(random.below(1500), async () => (servers[path] = await w.serve(path)));
      });
    }
    await pipes.run(120_000, () => outcomes.size === 60);
    await pipes.run(3000);
    void client.close();
    await pipes.run(10_000);

    expect(outcomes.size).toBe(60);
    expect(patient.filter((n) => outcomes.get(n) !== 'ok')).toEqual([]);
    expect(arrived.filter(({ dataId }) => dataId !== 'ours')).toEqual([]);
    const owners = new Map<string, number>();
    for (const [n, outcome] of outcomes) {
      const attempts = arrived.filter(({ call }) => call.args.startsWith(`[${n},`));
      const identities = new Set(
        attempts.map(({ call: { identity } }) => `${identity['session']} ${identity['sequence']}`),
      );
      const allowed = { ok: [1], unknown: [0, 1], 'not-executed': [0] }[outcome];
      if (!allowed?.includes(identities.size))
        expect.unreachable(`call ${n} is ${outcome}, under ${identities.size} identities`);
      for (const identity of identities)
        if (owners.size === owners.set(identity, n).size) expect.unreachable(`${identity} is shared`);
      if (attempts.length > 1) reached[outcome === 'ok' ? 'lateSuccess' : 'retried']++;
      if (outcome !== 'ok') reached[outcome]++;
    }
    // Nothing is left: no connection at either end, and no timer.
    expect([
      pipes.ends.filter((end) => !end.isClosed || !end.peer.isClosed).length,
      pipes.loop.nextAt,
    ]).toEqual([0, Infinity]);
    reached.pauses += pipes.pauses;
  };
  await fc.assert(fc.asyncProperty(fc.noShrink(fc.noBias(fc.nat())), property), { numRuns: runs(20) });
  expect(Object.entries(reached).filter(([, count]) => count === 0)).toEqual([]);
});

test.each(['unix', 'pinged'])(
  '%s: a call that waits for an hour on a healthy link is sent once',
  async (scheme) => {
    const w = world();
    await w.serve('/a');
    w.takesMs = () => 3_600_000;
    let result: unknown;
    void w
      .client(`${scheme}:///a`, { timeoutMs: Infinity, heartbeatMs: 20_000 })
      .group('g')
      .wait(1)
      .then((value) => (result = value));
    await w.pipes.run(4e6, () => result !== undefined);
    expect([result, w.arrived.length, w.pipes.ends.length]).toEqual([[1], 1, 1]);
  },
);

test.each(['unix', 'pinged'])(
  '%s: a silent link is left after four to five beats, though every call gives up sooner',
  async (scheme) => {
    const w = world();
    await Promise.all([w.serve('/a'), w.serve('/b')]);
    w.takesMs = () => 0;
    const service = w.client([`${scheme}:///a`, `${scheme}:///b`], { timeoutMs: 150 }).group('g');
    const story: string[] = [];
    for (let step = 0; step < 20; step++) {
      service.echo().then(
        () => story.push('+'),
        () => story.push('-'),
      );
      await w.pipes.run(450);
      w.pipes.ends[0].peer.isSilenced = true;
    }
    expect(story.join('')).toMatch(/^\+-{9,12}\+{7,}$/);
  },
);

test('a node drops a client that has fallen silent, or never finishes its greeting, and stops waiting for it', async () => {
  const w = world();
  await w.serve('/a');
  const [silent, idle, mumbling] = [w.bare(), w.bare(), w.raw(greeting().subarray(0, 7))];
  silent.call();
  await w.pipes.run(100);
  silent.end.isSilenced = true;
  await w.pipes.run(26_000);
  expect([silent, idle, mumbling].map(({ end }) => end.peer.isClosed)).toEqual([true, false, true]);
  expect(w.arrived).toMatchObject([{ isCancelled: true }]);
});

test('a frame that takes a minute to cross is not taken for silence, either way', async () => {
  const w = world();
  await w.serve('/a');
  [w.pipes.delayMs, w.pipes.pieceBytes, w.takesMs] = [() => 100, () => 100, () => 0];
  const link = w.bare();
  link.call(big(60_000));
  await w.pipes.run(200_000, () => link.replies.length > 0);
  expect([link.replies[0]?.length, link.breaks]).toEqual([60_005, []]);
});

test('calls made together share a write, and so do their replies', async () => {
  const w = world();
  await w.serve('/a');
  w.pipes.pieceBytes = () => Infinity;
  const link = w.bare();
  for (let n = 0; n < 300; n++) link.call();
  await w.pipes.run(900, () => w.arrived.length === 300);
  for (const { onReply } of w.arrived) onReply('=1');
  await w.pipes.run(900, () => link.replies.length === 300);
  // Each end's first write is its greeting.
  expect([link.replies.length, link.end.writes, link.end.peer.writes]).toEqual([300, 2, 2]);
});

test('a node reads no further while its window is full, until the calls in it are answered or old', async () => {
  const w = world(1, { windowCalls: 2, openCalls: 7 });
  await w.serve('/a');
  [w.pipes.delayMs, w.pipes.pieceBytes] = [() => 0, () => Infinity];
  const link = w.bare();
  for (let n = 0; n < 8; n++) link.call(big(70_000));
  await w.pipes.run(10);
  // The rest wait in the client, and not in its socket.
  expect([w.arrived.length, link.end.peer.isPaused, link.end.pending.length < 71_000]).toEqual([
    2,
    true,
    true,
  ]);
  link.call()!();
  await w.pipes.run(100);
  expect(w.arrived).toHaveLength(4);
  await w.pipes.run(1000);
  expect([w.arrived.length, link.replies]).toEqual([7, [expect.stringContaining('"overloaded"')]]);
  w.arrived[0].onReply('=1');
  link.call();
  await w.pipes.run(1000);
  expect([w.arrived.length, link.replies[1], link.breaks]).toEqual([8, '=1', []]);
});

test('a client that does not read is given no more, is not read, and has a bounded backlog', async () => {
  const w = world(1, { unsentLength: 250_000 });
  await w.serve('/a');
  const link = w.bare();
  for (let n = 0; n < 10; n++) link.call();
  await w.pipes.run(100);
  link.end.pause();
  for (const { onReply } of w.arrived) onReply(`=${big(100_000)}`);
  await w.pipes.run(100);
  link.call();
  await w.pipes.run(1000);
  expect([w.arrived.length, link.end.peer.pending.length < 101_000]).toEqual([10, true]);
  link.end.resume();
  await w.pipes.run(2000);
  expect(link.replies.map((reply) => reply.includes('"interrupted"'))).toEqual([
    ...Array(3).fill(false),
    ...Array(7).fill(true),
  ]);
  expect(w.arrived).toHaveLength(11);
});

test('calls that wait for a greeting are bounded, and are known not to have run if none comes', async () => {
  const w = world();
  await w.serve('/a');
  const link = w.bare();
  link.end.peer.isSilenced = true;
  const args = big(2 ** 20 - 1000);
  for (let n = 0; n <= MAX_UNSENT_LENGTH / 2 ** 20; n++) link.call(args);
  expect(link.replies).toEqual([expect.stringContaining('"overloaded"')]);
  await w.pipes.run(5001);
  expect(new Set(link.replies.slice(1))).toEqual(
    new Set([expect.stringMatching(/"unavailable".*none of 4 heartbeats/)]),
  );
  expect([link.replies.length, w.arrived]).toEqual([65, []]);
});

test('a node that stops sends the replies that it has, and says why it leaves', async () => {
  const w = world();
  const server = await w.serve('/a');
  const link = w.bare();
  for (let n = 0; n < 3; n++) link.call();
  await w.pipes.run(100);
  for (const { onReply } of w.arrived) onReply(`=${big(70_000)}`);
  await server.close();
  await w.pipes.run(2000);
  expect([link.replies.length, link.breaks]).toEqual([3, ['it said "The node is stopping."']]);
});

test('a reply that no frame can hold becomes an error that says that the method ran', async () => {
  const w = world();
  await w.serve('/a');
  const link = w.bare();
  link.call();
  await w.pipes.run(100);
  w.arrived[0].onReply(`="${'€'.repeat(11 * 2 ** 20)}"`);
  await w.pipes.run(100);
  expect(link.replies).toEqual([expect.stringContaining('"service-error","message":"The method ran')]);
});

const CALL = [Kind.Call, 1, 'g', 'm', '[]', null, null, null, null, null, null, null];

test('a node answers a newer client with its own version, and a client refuses a version that it lacks', async () => {
  const w = world();
  const server = await w.serve('/a');
  const newer = w.raw(greeting(2), encodeFrame(CALL));
  await w.pipes.run(100);
  expect([newer.reader.version(), w.arrived.length]).toEqual([1, 1]);
  await server.close();
  await w.pipes.listen({ path: '/a' }, (socket) => ({
    data: () => socket.write(greeting(2)),
    drain() {},
    closed() {},
  }));
  const link = w.bare();
  await w.pipes.run(100);
  expect(link.breaks).toEqual([expect.stringContaining('speaks version 2')]);
});

test.each([
  ['declared a frame of 4294967295 bytes', Uint8Array.of(255, 255, 255, 255)],
  ['MessagePack type 0xd4', Uint8Array.of(0, 0, 0, 4, 0x91, 0xd4, 0x72, 0x40)],
  ['not UTF-8', Uint8Array.of(0, 0, 0, 3, 0x91, 0xa1, 0xff)],
  ['unknown kind', encodeFrame([9])],
  ['ends inside a message', encodeFrame(CALL.slice(0, -1))],
  ['which an open call has', encodeFrame([...CALL, ...CALL])],
  ['sent a reply', encodeFrame([Kind.Reply, 1, '=1'])],
  ['no whole number', encodeFrame([Kind.Cancel, 0.5])],
])('a client is told what it did wrong, and dropped: %s', async (what, bytes) => {
  const w = world();
  await w.serve('/a');
  w.pipes.pieceBytes = () => Infinity;
  const { reader, end } = w.raw(greeting(), bytes);
  await w.pipes.run(100);
  expect([reader.version(), reader.next(), end.isClosed]).toEqual([
    1,
    [Kind.Bye, expect.stringContaining(what)],
    true,
  ]);
});

test('a long reply on a slow link gets through while the node holds further calls back', async () => {
  const { pipes, serve, bare, arrived } = world();
  await serve('/a');
  [pipes.pieceBytes, pipes.delayMs] = [() => 16_384, () => 500];
  const { call, replies, breaks } = bare();
  call();
  await pipes.run(5000, () => arrived.length > 0);
  arrived[0].onReply(`="${'x'.repeat(2_000_000)}"`);
  await pipes.run(1000);
  for (let count = 0; count < 10; count++) call(`["${'y'.repeat(10_000)}"]`);
  await pipes.run(100_000, () => replies.length + breaks.length > 0);
  expect([replies[0]?.length, breaks]).toEqual([2_000_003, []]);
});

test('a ping that hangs on a link which is otherwise well does not end the search for good', async () => {
  const { pipes } = world();
  let pings = 0;
  const flaky: Protocol = {
    schemes: ['flaky'],
    connect: ({ host }) => ({
      close() {},
      call({ method }, onReply) {
        if (host === 'down') onReply('!{"code":"unavailable","message":"down"}');
        else if (method !== ':ping' || ++pings > 1) pipes.after(1, () => onReply('="abc"'));
        return undefined;
      },
    }),
  };
  const platform = { protocols: [flaky], clock: pipes.clock, background: pipes.clock };
  let result;
  void connectOn(platform, ['flaky://down', 'flaky://up'], {})
    .group('g')
    .m()
    .then(
      (value) => (result = value),
      (error) => (result = error),
    );
  await pipes.run(40_000, () => result !== undefined);
  expect(result).toBe('abc');
});
