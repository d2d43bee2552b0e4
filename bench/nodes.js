import { mkdtempSync, rmSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { startNode } from 'lockstep';

/** Gives `work` a function that makes empty folders, which are deleted afterwards. */
export async function withFolders(work) {
  const made = [];
  // Beside this file, because the system's temporary folder may be in memory, where a sync costs nothing.
  const folder = () => made[made.push(mkdtempSync(fileURLToPath(new URL('.scratch-', import.meta.url)))) - 1];
  try {
    return await work(folder);
  } finally {
    for (const path of made) rmSync(path, { recursive: true });
  }
}

/** Gives `work` a node of these services, and its folder. */
export function withNode(names, work, properties = {}) {
  return withFolders(async (folder) => {
    const data = folder();
    const services = names.map((name) => new URL(`services/${name}.js`, import.meta.url));
    const node = await startNode({ services, data, report: () => undefined, ...properties });
    try {
      return await work(node, data);
    } finally {
      await node.close();
    }
  });
}
