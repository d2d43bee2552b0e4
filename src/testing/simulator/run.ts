import { setImmediate } from 'node:timers/promises';
import { messageOf } from '../../base/errors.js';
import { Turns } from '../../logging/turns.js';
import { httpTransport } from '../../protocol/http/transport.js';
import { catchServiceRejections } from '../../realm/outside/threads.js';
import { Driver } from '../driver.js';
import { FakeEffects } from '../effects/fakes.js';
import { FaultyEffects } from '../effects/faulty.js';
import { surroundingsOf } from '../effects/tasks.js';
import { Evidence } from '../evidence.js';
import type { Plan } from '../plan.js';
import { type Prepared, withFakes } from '../scenario.js';
import type { Target } from '../target.js';
import { judge, type Run } from '../verdict.js';
import { SimulatedCluster } from './cluster/cluster.js';
import { Injector } from './injector.js';
import { Loop } from './loop.js';
import { NODE_URL, SimulatedNetwork } from './network.js';
import { OneHost } from './one-host.js';
import { Poisons } from './poisons.js';
import type { Site } from './site.js';
import { latencies, type World } from './world.js';

/** Events for each step of the plan. A run that needs more is taken to be going round in circles. */
const MAX_EVENTS_EACH = 1000;
const MAX_EVENTS_BESIDES = 20_000_000;

/** Runs take turns, so that a stray rejection is put down to the one that caused it. */
const turns = new Turns();

async function play(scenario: Prepared, plan: Plan, loop: Loop, evidence: Evidence): Promise<void> {
  let mistake: Error | undefined;
  const mistaken = (error: unknown): void => void (mistake ??= error as Error);
  const outside = new FakeEffects(scenario.effects, loop.root, surroundingsOf(loop, mistaken));
  const world: World = {
    scenario,
    plan,
    loop,
    evidence,
    poisons: new Poisons(evidence),
    effects: new FaultyEffects(outside, {
      ...{ clock: loop.root, evidence, latency: latencies(plan, 'effects', 1) },
      onActed: (occasion) => injector.moment('effect', occasion),
    }),
    moment: (moment, occasion) => injector.moment(moment, occasion),
    mistaken,
  };
  const network = new SimulatedNetwork(world);
  const site: Site = new ((plan.nodes ?? 1) > 1 ? SimulatedCluster : OneHost)(world, network);
  const injector = new Injector(world, site, network);
  const target: Target = {
    clock: loop.root,
    get hasTraffic() {
      return network.travelling > 0;
    },
    started: () => site.started,
    transportFor: (client) => httpTransport(NODE_URL, site.dialFor(client)),
    inject: (fault) => injector.inject(fault),
    heal: () => injector.heal(),
    refresh: () => Promise.resolve(),
    status: () => Promise.resolve(site.status),
    sizingOf: (group) => Promise.resolve(site.sizingOf(group)),
  };

  site.start();
  let hasEnded = false;
  new Driver(withFakes(scenario, outside.fakes), plan, target, evidence)
    .run()
    .then(() => (hasEnded = true), mistaken);
  const maxEvents = MAX_EVENTS_BESIDES + MAX_EVENTS_EACH * plan.steps.length;
  try {
    await loop.run(() => {
      if (loop.steps === maxEvents)
        evidence.violate('progress', `The run had not ended after ${maxEvents} events.`);
      injector.moment('step');
      return !hasEnded && mistake === undefined && evidence.violations.length === 0;
    });
  } catch (cause) {
    evidence.violate('progress', `Lockstep itself threw: ${messageOf(cause)}`, { cause });
  }
  for (const { member } of site.members) member.release();
  if (mistake) throw mistake;
  if (evidence.violations.length === 0) await site.audit();
}

/** Runs one plan on simulated hosts, and judges it. It rejects only if the scenario itself is at fault. */
export function runPlan(scenario: Prepared, plan: Plan): Promise<Run> {
  return turns.take(async () => {
    const loop = new Loop();
    const evidence = new Evidence(scenario, () => loop.now, true);
    const release = catchServiceRejections((cause) => evidence.strayRejection(cause));
    try {
      await play(scenario, plan, loop, evidence);
      for (const group of evidence.unsynced) evidence.forgetAfter(group, evidence.journalOf(group).last);
      for (const journal of evidence.journals.values()) journal.catchUp();
      // Node reports unhandled rejections only now, as the loop lets nothing else in.
      await setImmediate();
      return judge(scenario, plan, evidence);
    } finally {
      for (const journal of evidence.journals.values()) journal.releaseThreads();
      await setImmediate();
      release();
    }
  });
}
