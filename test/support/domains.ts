import { once } from 'node:events';
import { type AddressInfo, connect, createServer, type Socket } from 'node:net';
import { join } from 'node:path';
import { onTestFinished } from 'vitest';
import { type NodeOptions, startNode } from '../../src/index.js';
import { folder, ROOT } from './files.js';
import { http } from './process.js';

export const TELLER = join(ROOT, 'test/services/teller.ts');

export const namingFile = () =>
  join(folder({ 'naming.ts': "export { default } from 'lockstep/naming';" }), 'naming.ts');

export const idOf = async (url: string): Promise<string> =>
  (await http(`${url}/ping`, { method: 'GET' })).json;

export const numbers = (count: number) => Array.from({ length: count }, (_, number) => number);

type Groups = Pick<Awaited<ReturnType<typeof startNode>>, 'group'>;

export async function bind(node: Groups, name: string, value: unknown) {
  await node.group('naming').createContext('domains', { recursive: true });
  await node.group('naming').rebind(['domains', name], value);
}

/** A node on its own, in this process, that takes calls from other domains over HTTP and TCP. */
export async function domain(options: Partial<NodeOptions> = {}) {
  const reports: string[] = [];
  const data = options.data ?? folder();
  const node = await startNode({
    ...{ services: [TELLER], data, replicas: 1, port: 0, listen: ['tcp://127.0.0.1:0'], allowDomains: true },
    report: ({ text }) => void reports.push(text),
    ...options,
  });
  onTestFinished(() => node.close());
  const id = await idOf(node.addresses.find((address) => address.startsWith('http:'))!);
  return {
    ...{ node, data, id, reports, teller: node.group('teller') },
    at: (...schemes: string[]) => ({
      id,
      addresses: node.addresses.filter((address) => schemes.includes(address.split(':')[0])),
    }),
    bind: (name: string, value: unknown) => bind(node, name, value),
    said: () => reports.join('\n'),
    position: () => node.status().groups.teller.position,
  };
}

/** The same, with a naming service. */
export const caller = (options: Partial<NodeOptions> = {}) =>
  domain({ services: [TELLER, namingFile()], ...options });

/** Passes bytes on to an address. While `losses` is above 0, a reply to a call breaks its connection instead. */
export async function lossyProxy(address: string) {
  const { protocol, port } = new URL(address);
  const sockets = new Set<Socket>();
  const server = createServer((near) => {
    const far = connect(Number(port), '127.0.0.1');
    for (const socket of [near, far]) {
      sockets.add(socket.setNoDelay());
      for (const event of ['error', 'close'])
        socket.on(event, () => [near, far].forEach((each) => each.destroy()));
    }
    near.pipe(far);
    far.on('data', (bytes) => {
      if (proxy.losses === 0 || !bytes.includes('["group",')) return void near.write(bytes);
      proxy.losses--;
      near.destroy();
    });
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => {
    server.close();
    for (const socket of sockets) socket.destroy();
  });
  const proxy = { losses: 0, address: `${protocol}//127.0.0.1:${(server.address() as AddressInfo).port}` };
  return proxy;
}
