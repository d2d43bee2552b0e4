// A fresh process with a counter that has answered one call. With `isPlain`, one that loads nothing of Lockstep.
import { givenSettings, obey } from './fresh.js';
import { folderBytes, rateFor, residentMiB } from './gauges.js';

const { isPlain, ...properties } = givenSettings();

function processorMs() {
  const { user, system } = process.cpuUsage();
  return (user + system) / 1000;
}

async function serve(node, data) {
  const counter = node.group('counter');
  await counter.add(1);
  await obey({
    processorMs,
    residentMiB,
    rate: (callers, durationMs) => rateFor(callers, durationMs, () => counter.add(1)),
    log: () => ({ position: node.status().groups.counter.position, bytes: folderBytes(data) }),
  });
}

if (isPlain) await obey({ processorMs });
else await (await import('./nodes.js')).withNode(['counter'], serve, properties);
