import { assert } from '../base/assert.js';
import type { Endpoint, Protocol } from './protocol.js';

export const IN_PROCESS = 'in-process';

/** Hands calls to a node in the same thread. There is no link that could break. */
export function inProcessProtocol(): Required<Omit<Protocol, 'check'>> {
  const nodes = new Map<string, Endpoint>();
  return {
    schemes: [IN_PROCESS],
    accept({ href }, node) {
      nodes.set(href, node);
      return Promise.resolve({ url: href, close: () => Promise.resolve(void nodes.delete(href)) });
    },
    connect({ href }) {
      const node = nodes.get(href);
      assert(node, 'a node accepts in process before its client connects');
      return { call: node.call.bind(node), hasHeartbeat: true, close: () => undefined };
    },
  };
}
