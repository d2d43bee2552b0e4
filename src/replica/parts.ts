/** The parts of a replica's state, and how they go into a checkpoint and come out of one. */
import type { Configuration } from '../base/properties.js';
import type { Genesis } from '../logging/entries.js';
import { RandomStream } from '../realm/outside/random.js';
import type { Description } from '../realm/outside/realm.js';
import { Scheduler } from '../scheduler/scheduler.js';
import type { Answers } from './answers.js';
import { Backlog } from './backlog.js';
import type { BootstrapCall } from './bootstrap.js';
import {
  type Checkpoint,
  type Draft,
  fromJsonBytes,
  type RuntimeSnapshot,
  toJsonBytes,
} from './checkpoint.js';
import type { Execution } from './execution.js';
import type { DuplicateFilter, FilterSnapshot } from './filter/filter.js';
import type { Methods } from './methods.js';
import type { Options } from './options.js';
import type { Outbox } from './outbox.js';
import type { Outputs } from './outputs.js';
import type { Steps } from './steps.js';

/** What is known of a service once its bootstrap is complete. */
export interface Service {
  readonly description: Description;
  readonly methods: Methods;
  readonly options: Options;
  /** The entries that the bootstrap consumed, as a batch, and the calls that it made. */
  readonly bootstrap: Uint8Array;
  readonly calls: readonly BootstrapCall[];
  /** The methods for which it started durable timers. */
  readonly scheduled: readonly string[];
}

export interface Parts {
  position: number;
  /** The group's own. After an upgrade the bootstrap has another. */
  genesis: Genesis;
  engine: string;
  configuration: Configuration;
  service: Service | undefined;
  backlog: Backlog;
  readonly execution: Execution;
  readonly filter: DuplicateFilter;
  readonly answers: Answers;
  readonly outbox: Outbox;
  readonly outputs: Outputs;
  readonly steps: Steps;
}

/** All of a checkpoint but the service's state. */
export function runtimeOf(
  parts: Parts,
  { bootstrap, calls, options }: Service,
  code: string,
): Omit<Draft, 'state'> {
  const { position, genesis, engine, configuration, execution } = parts;
  const runtime: RuntimeSnapshot = {
    ids: execution.ids,
    randomOffset: execution.random.offset,
    checksum: parts.outputs.checksum,
    steps: parts.steps.count,
    scheduler: execution.scheduler.snapshot(),
    outbox: parts.outbox.snapshot(),
    parked: parts.answers.snapshot(),
    backlog: parts.backlog.snapshot(),
  };
  const { tables, keyHistory } = parts.filter.snapshot();
  const callees =
    options.bootstrapReplies === 'callee' ? calls.map(({ id, group }) => [id, group] as const) : undefined;
  const header = { position, genesis, engine, time: execution.scheduler.now, code, configuration, callees };
  return { header, bootstrap, runtime: toJsonBytes(runtime), filter: tables, keyHistory };
}

/** Replaces all but the service's state and the duplicate filter. */
export function restoreRuntime(
  parts: Parts,
  { options }: Service,
  { header, runtime: bytes }: Checkpoint,
): void {
  const runtime = fromJsonBytes(bytes) as RuntimeSnapshot;
  const { position, genesis, engine, configuration } = header;
  const { execution } = parts;
  Object.assign(parts, { position, genesis, engine, configuration });
  execution.scheduler = Scheduler.restore(genesis.id, options, runtime.scheduler);
  execution.random = new RandomStream(Buffer.from(genesis.seed, 'hex'));
  execution.random.offset = runtime.randomOffset;
  execution.ids = runtime.ids;
  parts.outputs.checksum = runtime.checksum;
  parts.steps.enter(position);
  parts.steps.count = runtime.steps;
  parts.outbox.restore(genesis.id, runtime.outbox);
  parts.answers.restore(runtime.parked);
  parts.backlog = new Backlog(runtime.backlog);
}

export function restoreFilter({ filter }: Parts, { header, filter: tables, keyHistory }: Checkpoint): void {
  filter.restore(fromJsonBytes(tables) as FilterSnapshot, keyHistory, header.time);
}
