import { mkdtempSync, rmSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { startNode } from 'lockstep';

/** Gives `work` a node of these services, and its folder. */
export async function withNode(names, work, properties = {}) {
  // Beside this file, because the system's temporary folder may be in memory, where a sync costs nothing.
  const data = mkdtempSync(fileURLToPath(new URL('.scratch-', import.meta.url)));
  try {
    const services = names.map((name) => new URL(`services/${name}.js`, import.meta.url));
    const node = await startNode({ services, data, report: () => undefined, ...properties });
    try {
      return await work(node, data);
    } finally {
      await node.close();
    }
  } finally {
    rmSync(data, { recursive: true });
  }
}
