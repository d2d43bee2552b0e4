import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { Pipe } from '../../src/cluster/pipe.js';
import { ranked } from '../../src/cluster/ranking.js';
import { ClusterClock } from '../../src/cluster/time.js';
import { type Credentials, Wire, WIRE_VERSION } from '../../src/cluster/wire.js';
import { runs } from '../support/scale.js';

const RUNS = ['a'.repeat(16), 'b'.repeat(16)];

describe('a wire', () => {
  function end(role: Credentials['role'], secret: string) {
    const [sent, heard] = [[] as Uint8Array[], [] as string[]];
    const socket = { write: (bytes: Uint8Array) => sent.push(bytes) > 0, destroy: () => undefined };
    const credentials = {
      role,
      secret,
      run: RUNS[Number(role === 'listener')],
      nonce: crypto.getRandomValues(new Uint8Array(16)),
    };
    const note = (what: unknown) => void heard.push(String(what));
    return {
      sent,
      heard,
      wire: new Wire(socket as never, credentials, {
        opened: note,
        frame: note,
        closed: note,
        drained: () => undefined,
      }),
    };
  }
  /** Byte by byte, since a stream may be cut anywhere. */
  function exchange(...ends: ReturnType<typeof end>[]) {
    for (let turn = 0; turn < 4; turn++)
      for (const byte of Buffer.concat(ends[turn % 2].sent.splice(0)))
        ends[1 - (turn % 2)].wire.data(Uint8Array.of(byte));
    return ends.map(({ heard }) => heard);
  }

  test('carries frames between two that know the secret', () => {
    const ends = [end('dialler', 'secret'), end('listener', 'secret')];
    exchange(...ends);
    ends[0].wire.write(Buffer.from('one '), Buffer.from('frame'));
    expect(exchange(...ends)).toEqual([[RUNS[1]], [RUNS[0], 'one frame']]);
  });

  test('is closed to one that does not, and to a client', () => {
    const [refusal] = exchange(end('dialler', 'other'), end('listener', 'secret'));
    expect(refusal).toEqual(['it belongs to another cluster']);
    const listener = end('listener', 'secret');
    listener.wire.data(Buffer.from('GET /admin/status HTTP/1.1\r\nHost: localhost\r\n\r\n'));
    expect([listener.heard, listener.sent]).toEqual([[expect.stringMatching(/no Lockstep node/)], []]);
  });

  test.each([
    ['listener', WIRE_VERSION - 1],
    ['dialler', WIRE_VERSION - 1],
    ['dialler', WIRE_VERSION + 1],
  ] as const)('of a %s is closed to one that speaks version %i, and names both', (role, version) => {
    const own = end(role, 'secret');
    const hello = Buffer.from(end('dialler', 'secret').sent[0]);
    hello.writeUInt16BE(version, 8);
    own.wire.data(hello);
    expect(own.heard).toEqual([`it speaks version ${version}, and this node ${WIRE_VERSION}`]);
    // Its greeting tells the other end too, and no proof follows.
    expect(own.sent.map((bytes) => Buffer.from(bytes).readUInt16BE(8))).toEqual([WIRE_VERSION]);
  });

  test("does not take a listener's proof for a dialler's", () => {
    const [dialler, first, second] = [
      end('dialler', 'other'),
      end('listener', 'secret'),
      end('listener', 'secret'),
    ];
    first.wire.data(dialler.sent[0]);
    second.wire.data(first.sent[0]);
    first.wire.data(second.sent[1]);
    expect(first.heard).toEqual(['it belongs to another cluster']);
  });
});

test('a pipe gives each session its messages once, and those of one order in order, whatever is lost, repeated or rerouted', () => {
  const side = fc.nat(1);
  const step = fc.oneof(
    {
      weight: 4,
      arbitrary: fc.record({ side, send: fc.constantFrom(0, 10, 150_000, 2_000_000), order: fc.nat(2) }),
    },
    {
      weight: 8,
      arbitrary: fc.record({
        side,
        frame: fc.constantFrom('pass', 'pass', 'pass', 'lose', 'repeat', 'delay'),
      }),
    },
    {
      weight: 3,
      arbitrary: fc.record({
        side,
        act: fc.constantFrom('beat', 'beat', 'beat', 'reroute', 'reroute', 'reset'),
      }),
    },
  );
  const property = fc.property(fc.array(step, { maxLength: 120, size: 'max' }), (steps) => {
    const ends = [0, 1].map((own) => {
      const [frames, sent, got] = [[] as Buffer[], new Map<number, number[]>(), new Map<number, number[]>()];
      const note = (into: typeof sent, id: number) =>
        into.set(pipe.session, [...(into.get(pipe.session) ?? []), id]);
      const pipe: Pipe<{ id: number; bytes: Uint8Array }> = new Pipe(
        RUNS[own],
        RUNS[1 - own],
        own,
        { soon: (work) => work() },
        {
          message: ({ id }) => note(got, id),
          opened: () => undefined,
          broken: () => undefined,
          overfull: () => undefined,
        },
      );
      const reroute = () =>
        pipe.route({
          isFull: false,
          write: (...parts: Uint8Array[]) => frames.push(Buffer.concat(parts)),
        } as never);
      reroute();
      return {
        pipe,
        frames,
        sent,
        got,
        reroute,
        send: (id: number, size: number) =>
          pipe.isOpen &&
          (note(sent, id),
          pipe.send({ id, bytes: new Uint8Array(size) }, { order: id % 3, isBulky: size > 1e6 })),
      };
    });
    const settle = () => {
      for (let beat = 0; beat < 200; beat++)
        for (const [own, { pipe, frames }] of ends.entries()) {
          pipe.beat(true);
          for (const frame of frames.splice(0)) ends[1 - own].pipe.take(frame);
        }
    };
    settle();
    for (const [id, each] of steps.entries()) {
      const { pipe, frames, send, reroute } = ends[each.side];
      if ('send' in each) send(3 * id + each.order, each.send);
      else if ('act' in each)
        ({ beat: () => pipe.beat(true), reset: () => pipe.reset(), reroute })[each.act]();
      else
        for (const frame of frames.splice(0, 1)) {
          if (each.frame === 'pass' || each.frame === 'repeat') ends[1 - each.side].pipe.take(frame);
          if (each.frame === 'delay' || each.frame === 'repeat') frames.push(frame);
        }
    }
    settle();
    for (const [own, { pipe, sent }] of ends.entries()) {
      const { got, pipe: other } = ends[1 - own];
      expect([pipe.isOpen, pipe.session, got.get(pipe.session)?.length]).toEqual([
        true,
        other.session,
        sent.get(pipe.session)?.length,
      ]);
      for (const [session, ids] of got)
        for (const order of [0, 1, 2]) {
          const [some, all] = [ids, sent.get(session)!].map((each) => each.filter((id) => id % 3 === order));
          expect(some).toEqual(all.slice(0, some.length));
        }
    }
  });
  fc.assert(property, { numRuns: runs(25) });
});

test('a bulky message holds up only those of its own order', () => {
  const [frames, got] = [[[], []] as Buffer[][], [] as string[]];
  const pipes = [0, 1].map((own) => {
    const events = {
      message: ([name]: [string]) => got.push(name),
      opened: () => undefined,
      broken: () => undefined,
      overfull: () => undefined,
    };
    const pipe = new Pipe<[string, Uint8Array?]>(
      RUNS[own],
      RUNS[1 - own],
      0,
      { soon: (work) => work() },
      events,
    );
    pipe.route({
      isFull: false,
      write: (...parts: Uint8Array[]) => frames[own].push(Buffer.concat(parts)),
    } as never);
    return pipe;
  });
  const settle = () => {
    for (let turn = 0; turn < 100; turn++)
      for (const frame of frames[turn % 2].splice(0)) pipes[1 - (turn % 2)].take(frame);
  };
  settle();
  pipes[0].send(['checkpoint', new Uint8Array(10_000_000)], { order: 'bank', isBulky: true });
  pipes[0].send(['its next record'], { order: 'bank', isBulky: false });
  pipes[0].send(["another group's record"], { order: 'shop', isBulky: false });
  pipes[0].send(['a call']);
  expect(pipes[0].unsentBytes).toBeLessThan(1000);
  settle();
  expect(got).toEqual(["another group's record", 'a call', 'checkpoint', 'its next record']);
});

describe('the ranking of nodes', () => {
  const nodes = [...'abcdef'].map((name, index) => ({ name, zone: index < 4 ? 'large' : `small${index}` }));
  const plain = nodes.map(({ name }) => ({ name, zone: null }));
  const groups = Array.from({ length: 600 }, (_, index) => ({ name: `group${index}` }));
  const names = (ranking: { name: string }[]) => ranking.map(({ name }) => name);

  test('spreads the leaders, and a node that goes changes the order of no others', () => {
    for (const { name } of plain) {
      const led = groups.filter((group) => ranked(group, plain)[0].name === name).length;
      expect(Math.abs(led - 100)).toBeLessThan(30);
    }
    for (const group of groups.slice(0, 50))
      expect(names(ranked(group, plain.slice(1).reverse()))).toEqual(
        names(ranked(group, plain)).filter((name) => name !== 'a'),
      );
  });

  test('gives no zone a second place before each has a first, and puts a shunned node last', () => {
    for (const group of groups.slice(0, 50)) {
      expect(
        new Set(
          ranked(group, nodes)
            .slice(0, 3)
            .map(({ zone }) => zone),
        ).size,
      ).toBe(3);
      expect(ranked({ ...group, shunned: ['f'] }, nodes).at(-1)!.name).toBe('f');
    }
  });
});

describe("a cluster's clock", () => {
  const YEAR_MS = 365 * 86_400_000;
  test.each([
    ['its own, when it hears no other', YEAR_MS, [], YEAR_MS],
    ['its own, when that is near the others', 1500, [0, 0], 1500],
    ['the others, when its own is ahead', YEAR_MS, [0, 10, 20, 30], 20],
    ['the others, when its own is behind', -YEAR_MS, [0, 10, 20, 30], 10],
    ['its own, when one other is wrong', 0, [YEAR_MS, 5], 0],
    ['the one of three that is on another host', YEAR_MS, [YEAR_MS, 0], 0],
    ['the earlier of two', YEAR_MS, [0], 0],
    ['the right half, when a host and its member of etcd are both ahead', YEAR_MS, [YEAR_MS, 0, 0], 0],
  ])('shows %s', (_, own, others, shown) => {
    let elapsed = 0;
    const clock = new ClusterClock({ now: () => own + elapsed, elapsed: () => elapsed } as never);
    others.forEach((now, witness) => clock.heard(String(witness), now));
    elapsed = 60_000;
    expect([clock.now() - elapsed, clock.errorMs]).toEqual([shown, own - shown]);
  });
});
