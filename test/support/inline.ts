import { onTestFinished } from 'vitest';
import type { Report } from '../../src/base/environment.js';
import type { Layer } from '../../src/base/properties.js';
import { decodeBatch, encodeBatch } from '../../src/logging/entries.js';
import { openFileStorage } from '../../src/logging/file-storage.js';
import { createMemoryStorage } from '../../src/logging/memory-storage.js';
import { Domain, type DomainOptions } from '../../src/node/domain.js';
import { creationOf } from '../../src/node/options.js';
import { RealEffects } from '../../src/platform/effects.js';
import { realClock, realEntropy } from '../../src/platform/system.js';
import { TransportClient } from '../../src/protocol/client/client.js';
import { buildBundle } from '../../src/realm/bundle/build.js';
import type { Program } from '../../src/realm/bundle/bundle.js';
import { catchServiceRejections } from '../../src/realm/outside/threads.js';
import { Member } from '../../src/replica/member.js';
import type { FromMember, ToMember, WorkerListener, Workers } from '../../src/replica/messages.js';
import type { MemoryDisk } from './memory-disk.js';

/** Runs members in this thread, so that a test can pause one, or change what it is told or what it says. */
export class InlineWorkers implements Workers {
  engine = 'test engine';
  /** Members are numbered from 1, as their ids are. */
  paused = new Set<number>();
  told = (_member: number, message: ToMember) => message;
  says = (_member: number, message: FromMember) => message;
  members: { inbox: ToMember[]; pump: () => void; crash: () => void; say: (message: FromMember) => void }[] =
    [];

  spawn(listener: WorkerListener) {
    catchServiceRejections();
    const number = this.members.length + 1;
    let isRunning = true;
    const member = new Member((message) => {
      const said = this.says(number, message);
      setImmediate(() => isRunning && listener.message(said));
    });
    const inbox: ToMember[] = [];
    const pump = () =>
      void setImmediate(() => {
        if (!isRunning || this.paused.has(number) || inbox.length === 0) return;
        member.receive(this.told(number, inbox.shift()!));
        pump();
      });
    const terminate = () => void (isRunning = false);
    const crash = () => {
      terminate();
      listener.exit('it crashed.');
    };
    this.members.push({ inbox, pump, crash, say: (message) => listener.message(message) });
    const post = (message: ToMember) => {
      inbox.push(message);
      pump();
    };
    return { post, terminate };
  }

  resume(number: number) {
    this.paused.delete(number);
    this.members[number - 1].pump();
  }
}

type Options = Partial<DomainOptions> & Layer & { disk?: MemoryDisk; workers?: InlineWorkers };

/** The real node, less its threads and its network. Without `disk` or `storage`, it has a new memory log. */
export async function inlineNode(programs: Record<string, Program>, { disk, ...options }: Options = {}) {
  const reports: Report[] = [];
  const report = (each: Report) => void reports.push(each);
  const storage =
    options.storage ?? (disk ? await openFileStorage(disk, '/data', { report }) : createMemoryStorage());
  const workers = options.workers ?? new InlineWorkers();
  const effects = new RealEffects();
  let domain: Domain;
  try {
    domain = await Domain.open({
      bundles: new Map(Object.entries(programs).map(([name, { bundle }]) => [name, bundle])),
      prelude: Object.values(programs)[0].prelude,
      ...{ creation: creationOf(options), trustReplay: false, build: buildBundle },
      ...{ storage, workers, effects, report, clock: realClock, entropy: realEntropy },
      ...options,
    });
    await domain.start();
  } catch (error) {
    await Promise.all([storage.close(), effects.close()]);
    throw error;
  }
  const client = new TransportClient(domain, realClock);
  let isStopped = false;
  const stop = async (end: () => Promise<void>) => {
    client.abandon('was cut short');
    if (isStopped) return;
    isStopped = true;
    await end();
    await Promise.all([storage.close(), effects.close()]);
  };
  /** Stops with no draining and no last checkpoint. */
  const crash = () => stop(() => domain.halt());
  onTestFinished(crash);
  return {
    domain,
    workers,
    storage,
    crash,
    close: () => stop(() => domain.close()),
    group: client.group.bind(client),
    status: (name = Object.keys(programs)[0]) => domain.status().groups[name],
    texts: (source = 'lockstep') => reports.filter((each) => each.source === source).map(({ text }) => text),
  };
}

/** As if the member's memory had been changed: it applies another argument than the log holds. */
export function misread(message: ToMember, wrong: string): ToMember {
  if (message.kind !== 'apply') return message;
  const records = message.records.map((record) => {
    const { witnesses, entries } = decodeBatch(record.payload);
    const changed = JSON.parse(JSON.stringify(entries).replace('right', wrong));
    return { ...record, payload: encodeBatch({ witnesses, entries: changed }) };
  });
  return { ...message, records };
}
