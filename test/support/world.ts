import { join } from 'node:path';
import type { Identity } from '../../src/base/identity.js';
import { encodeArguments } from '../../src/base/remote.js';
import { errorOf, failure, isFailure, type Reply, resultOf } from '../../src/base/reply.js';
import type { Entry, TimedEntry } from '../../src/logging/entries.js';
import { buildBundle } from '../../src/realm/bundle/build.js';
import type { Program } from '../../src/realm/bundle/bundle.js';
import { buildPrelude } from '../../src/realm/bundle/prelude.js';
import { catchServiceRejections } from '../../src/realm/outside/threads.js';
import { decodeCheckpoint } from '../../src/replica/checkpoint.js';
import { Machine } from '../../src/replica/machine.js';
import type { CheckpointOutcome } from '../../src/replica/markers.js';
import { forEachReply, type Output } from '../../src/replica/outputs.js';
import { ROOT } from './files.js';
import { ORIGIN, programOf } from './realm.js';

export async function programAt(path: string): Promise<Program> {
  return { prelude: await buildPrelude(), bundle: await buildBundle(join(ROOT, path)) };
}

/** A call made in a `World`. */
export class Ticket {
  reply: Reply | undefined;
  /** Milliseconds from the world's start. */
  answeredAt = NaN;

  get result() {
    if (this.reply === undefined) throw new Error('the call has not been answered');
    return resultOf(this.reply);
  }

  get error() {
    return this.reply !== undefined && isFailure(this.reply) ? errorOf(this.reply) : undefined;
  }
}

class Replica {
  log: TimedEntry[] = [];
  checkpoints: CheckpointOutcome[] = [];
  waiting = new Map<number, ((reply: Reply) => void)[]>();
  machine!: Machine;
  events = {
    ready: () => undefined,
    rejected: () => undefined,
    checkpoint: (outcome: CheckpointOutcome) => this.checkpoints.push(outcome),
  };

  constructor(readonly program: Program) {}
}

/**
 * Groups of one replica each, on a virtual clock, in one thread. Calls between groups take `latency()`
 * milliseconds, and keep their order between any two.
 */
export class World {
  time = ORIGIN;
  /** What the services printed and what their callers got, in order. */
  transcript: string[] = [];
  groups = new Map<string, Replica>();
  #inTransit: { at: number; from: string; to: string; deliver: () => void }[] = [];

  constructor(
    programs: Record<string, Program>,
    readonly latency = () => 1,
  ) {
    catchServiceRejections();
    for (const [name, program] of Object.entries(programs)) this.groups.set(name, new Replica(program));
    for (const [name, group] of this.groups) {
      const genesis = {
        kind: 'genesis',
        id: `${name}/1`,
        seed: '07'.repeat(32),
        code: '',
        engine: '',
      } as const;
      group.machine = new Machine(group.program, genesis, this.time, group.events);
      this.append(name, genesis);
    }
  }

  get elapsed() {
    return this.time - ORIGIN;
  }

  /** `target` is `group.method`. */
  call(target: string, ...args: unknown[]) {
    return this.callAs({ kind: 'none' }, target, ...args);
  }

  callAs(identity: Identity, target: string, ...args: unknown[]) {
    const [name, method] = target.split('.');
    const ticket = new Ticket();
    this.append(name, { kind: 'call', method, args: encodeArguments(args), identity }, (reply) => {
      ticket.reply = reply;
      ticket.answeredAt = this.elapsed;
      this.transcript.push(`${target} -> ${ticket.error?.code ?? reply.slice(1)}`);
    });
    return ticket;
  }

  /** Makes a call, and lets time pass until it is answered. */
  ask(target: string, ...args: unknown[]) {
    const ticket = this.call(target, ...args);
    this.#runUntil(this.time + 600_000, () => ticket.reply !== undefined);
    return ticket.result;
  }

  openSession(name: string) {
    let id = '';
    this.append(name, { kind: 'open-session', nonce: 's' }, (reply) => (id = resultOf(reply) as string));
    return id;
  }

  run(ms: number) {
    const until = this.time + ms;
    this.#runUntil(until, () => false);
    this.time = until;
    return this;
  }

  /** Logs a marker, and lets time pass until something comes of it. */
  checkpoint(name: string) {
    const { checkpoints } = this.groups.get(name)!;
    const before = checkpoints.length;
    this.append(name, { kind: 'marker', purpose: 'checkpoint' });
    this.#runUntil(this.time + 600_000, () => checkpoints.length > before);
    return checkpoints[before];
  }

  /** Takes a checkpoint, and goes on with a replica restored from it. */
  restore(name: string) {
    const outcome = this.checkpoint(name);
    if ('problem' in outcome) throw new Error(outcome.problem);
    const group = this.groups.get(name)!;
    group.machine = Machine.restore(group.program, decodeCheckpoint(outcome.bytes), group.events);
    group.machine.outputs.isQuiet = true;
    group.machine.resume();
    for (const entry of group.log.slice(outcome.position)) group.machine.apply(entry);
    group.machine.outputs.isQuiet = false;
  }

  /** Loses all that is in transit, as a crash of the node does, and starts again after a while. */
  restart(downMs = 0) {
    this.#inTransit = [];
    this.time += downMs;
    for (const name of this.groups.keys()) this.append(name, { kind: 'restart', engine: '' });
  }

  append(name: string, entry: Entry, onReply?: (reply: Reply) => void) {
    const { log, machine, waiting } = this.groups.get(name)!;
    log.push({ time: this.time, entry });
    if (onReply) waiting.set(log.length, [onReply]);
    machine.apply({ time: this.time, entry });
    const { outputs, replies } = machine.outputs.take();
    for (const output of outputs) this.#carry(name, output);
    forEachReply(replies, (position, reply) => {
      for (const each of waiting.get(position) ?? []) each(reply);
      waiting.delete(position);
    });
  }

  #carry(from: string, output: Output) {
    const { waiting } = this.groups.get(from)!;
    if (output.kind === 'print') this.transcript.push(`${from}: ${output.text}`);
    if (output.kind === 'joined') {
      waiting.set(output.original, [
        ...(waiting.get(output.original) ?? []),
        ...(waiting.get(output.position) ?? []),
      ]);
    }
    if (output.kind !== 'send' && output.kind !== 'probe') return;
    const to = output.group;
    const answer = (reply: Reply) => {
      if (output.kind === 'send')
        this.#post(to, from, () => this.append(from, { kind: 'reply', call: output.call, reply }));
    };
    if (this.groups.has(to)) this.#post(from, to, () => this.append(to, output.entry, answer));
    else answer(failure('unknown-group', `There is no group ${to}.`));
  }

  #post(from: string, to: string, deliver: () => void) {
    const ahead = this.#inTransit.findLast((message) => message.from === from && message.to === to);
    this.#inTransit.push({ at: Math.max(this.time + this.latency(), ahead?.at ?? 0), from, to, deliver });
    this.#inTransit.sort((a, b) => a.at - b.at);
  }

  #runUntil(until: number, isDone: () => boolean) {
    for (let steps = 0; !isDone(); steps++) {
      if (steps > 1_000_000) throw new Error('the world never comes to rest');
      const [name, { machine }] = [...this.groups].reduce((a, b) =>
        b[1].machine.wakeAt < a[1].machine.wakeAt ? b : a,
      );
      const arrivesAt = this.#inTransit[0]?.at ?? Infinity;
      const next = Math.min(arrivesAt, machine.wakeAt);
      if (next > until) return;
      this.time = Math.max(this.time, next);
      if (arrivesAt === next) this.#inTransit.shift()!.deliver();
      else this.append(name, { kind: 'tick' });
    }
  }
}

const PREAMBLE = `import { Condition, group, Mutex, oneWay, park, schedule, Semaphore } from 'lockstep/service';
const sleep = (ms) => new Promise((resolve) => setTimeout(resolve, ms)), say = console.log;`;

/** Each source has `lockstep/service` imported, and `sleep(ms)` and `say(text)`. */
export async function worldOf(sources: Record<string, string>) {
  const programs: Record<string, Program> = {};
  for (const [name, source] of Object.entries(sources)) programs[name] = await programOf(PREAMBLE + source);
  return new World(programs);
}
