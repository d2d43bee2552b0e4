// The entry point of a real thread that runs a service's workers, one after another.
import { type MessagePort, workerData } from 'node:worker_threads';
import { assert } from '../../../base/assert.js';
import { messageOf } from '../../../base/errors.js';
import type { Program } from '../../bundle/bundle.js';
import { catchServiceRejections } from '../threads.js';
import { Baton } from './baton.js';
import { Guest } from './guest.js';
import type { Order, Report } from './orders.js';

const { port, flags } = workerData as { port: MessagePort; flags: SharedArrayBuffer };
const baton = new Baton<Report, Order>(port, flags, 1);
let program: Program | undefined;
let guest: Guest | undefined;

function answer(order: Extract<Order, { kind: 'ask' }>): unknown {
  if (order.topic === 'seal') return guest?.seal();
  if (order.topic === 'capture') return guest?.capture(order.about);
  if (order.topic === 'restore') guest?.restore(order.about);
  if (order.topic === 'drop') guest = undefined;
  return null;
}

async function obey(order: Order): Promise<Report> {
  if (order.kind === 'ask') return { kind: 'answer', answer: answer(order) };
  if (order.kind === 'start') {
    program = order.program ?? program;
    assert(program, 'a thread is given its code once');
    return (guest = new Guest(baton, program, order.birth, order.turn)).boot();
  }
  assert(guest && order.kind === 'event', 'only a worker in the middle of its code is resumed');
  return guest.handle(order.turn, order.notice);
}

function broken(error: unknown): Report {
  return { kind: 'broken', text: (error as Error | undefined)?.stack ?? messageOf(error) };
}

// The frames of a worker's own code lie below those of its library and of this thread.
Error.stackTraceLimit = 64;
catchServiceRejections();
for (let order = baton.take(); ;) order = baton.pass(await obey(order).catch(broken));
