/** Runs a node of a cluster in this process. It is loaded only then, since gRPC takes a while to load. */
import { badOption } from '../../base/bad-option.js';
import type { Reporter } from '../../base/environment.js';
import { messageOf } from '../../base/errors.js';
import { hostToBind, isLoopback } from '../../base/hosts.js';
import { listOf } from '../../base/text.js';
import { openFileStorage } from '../../logging/file-storage.js';
import { realDisk } from '../../platform/disk.js';
import { RealEffects } from '../../platform/effects.js';
import { RealEtcd } from '../../platform/etcd/client.js';
import { addressTowards } from '../../platform/route.js';
import { realSockets, secureSockets } from '../../platform/sockets.js';
import { realClock, realEntropy } from '../../platform/system.js';
import { realTracer } from '../../platform/tracing.js';
import { buildBundle } from '../../realm/bundle/build.js';
import { buildCode } from '../code.js';
import { ForeignPost } from '../domains/post.js';
import { hasStartMark, marking } from '../folder.js';
import type { Listeners } from '../listeners.js';
import type { Settings } from '../options.js';
import { type LockstepNode, serve } from '../serve.js';
import { fillFolder } from '../data/fill.js';
import { readMark } from './moved.js';
import { ClusterDomain } from './domain.js';
import {
  type ClusterOptions,
  type ClusterSettings,
  clusterSettingsOf,
  isWildcard,
  warningsOf,
} from './options.js';
import { CautiousWorkers } from './workers.js';

async function placeOf(
  { peer, advertise, urls }: ClusterSettings,
  { access }: Settings,
): Promise<{ host: string; advertise: string }> {
  const own = async (): Promise<string | undefined> => {
    const served = hostToBind(access.host);
    if (!isLoopback(served) && !isWildcard(served)) return served;
    return addressTowards(urls.map(({ hostname }) => hostname)).catch((cause: unknown) => {
      throw badOption(
        `Can't tell which address of this host leads to etcd: ${messageOf(cause)}. Give it with --peer HOST.`,
      );
    });
  };
  const host = peer.host ?? (await own()) ?? '127.0.0.1';
  const reached = advertise ?? (isWildcard(host) ? await own() : host);
  if (reached === undefined)
    throw badOption(`Other nodes can't reach this one at ${host}. Give its address with --advertise HOST.`);
  return { host, advertise: reached };
}

export async function startInCluster(
  settings: Settings,
  options: ClusterOptions,
  listeners: Listeners,
  report: Reporter,
  signal: AbortSignal | undefined,
): Promise<LockstepNode> {
  const { data } = settings;
  const cluster = clusterSettingsOf(options);
  const warn = (text: string): void => report({ source: 'lockstep', level: 'warn', text });
  const [code, { host, advertise }] = await Promise.all([
    buildCode(settings.files),
    placeOf(cluster, settings),
  ]);
  const moved = await readMark(data);
  if (moved?.isDone === false)
    throw badOption(`The import of ${data} did not end. Run \`lockstep cluster import\` again first.`);
  // It holds the folder's lock.
  const storage = await openFileStorage(realDisk, data, { report });
  const workers = new CautiousWorkers(hasStartMark(data));
  const [effects, etcd] = [new RealEffects(), new RealEtcd(cluster.urls, cluster.access)];
  const foreign = new ForeignPost(settings, (...asked) => domain.ask(...asked), report);
  const domain: ClusterDomain = new ClusterDomain({
    ...{ ...settings, ...cluster, ...code, advertise, listen: { host, port: cluster.peer.port } },
    ...{ disk: realDisk, clock: realClock, entropy: realEntropy, etcd, workers, effects, report },
    sockets: cluster.peerTls ? secureSockets({ ...cluster.peerTls, isMutual: true }) : realSockets,
    movedInto: moved?.cluster,
    tracer: realTracer(report),
    build: buildBundle,
    foreignPost: foreign.post,
    fill: (folder, work) => fillFolder(folder, report, work),
  });
  return serve(listeners, signal, {
    async open() {
      const left = moved ? [] : await storage.groups();
      if (left.length > 0)
        throw badOption(
          `${data} holds ${listOf(left)}, from a node on its own, which the cluster would begin anew. ` +
            `Move that in with \`lockstep cluster import ${data}\`, or use another folder.`,
        );
      warningsOf(cluster, host).forEach(warn);
      return { backend: domain, dataId: await domain.node.join() };
    },
    async start() {
      if (workers.isApart)
        warn('An earlier start did not end. In case a call ends the process, members run apart at first.');
      await marking(data, false, () => domain.start());
      workers.relax();
      if (workers.isApart)
        warn(
          'A call has ended a process, so until the next start each member runs in one of its own, which is slow.',
        );
    },
    halt: () => domain.halt(),
    close: () => domain.close(),
    async release() {
      foreign.close();
      etcd.close();
      await Promise.all([workers.close(), effects.close()]);
      await storage.close();
    },
  });
}
