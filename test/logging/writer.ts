// A process that opens the folder it is given and appends until it is killed, printing each acknowledgement.
import { openFileStorage } from '../../src/logging/file-storage.js';
import { realDisk } from '../../src/platform/disk.js';

const print = (line: string) => new Promise((resolve) => process.stdout.write(`${line}\n`, resolve));

try {
  const storage = await openFileStorage(realDisk, process.argv[2]!, {
    report: () => undefined,
    segmentBytes: 4000,
  });
  const { log } = await storage.open('bank');
  for (;;) {
    const { first } = await log.append(1, Buffer.from(String(log.last + 1).padEnd(900)));
    await print(`stored ${first}`);
    await log.trim(first - 10);
  }
} catch (error) {
  const { code, message } = error as Error & { code?: string };
  await print(`${code}: ${message}`);
}
