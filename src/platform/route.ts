import { createSocket } from 'node:dgram';
import { lookup } from 'node:dns/promises';
import { once } from 'node:events';
import { isLoopback, withoutBrackets } from '../base/hosts.js';

/** The address of this host from which the first of these that is not loopback is reached. Nothing is sent to it. */
export async function addressTowards(hosts: readonly string[]): Promise<string | undefined> {
  let failure: Error | undefined;
  for (const host of hosts.filter((each) => !isLoopback(each))) {
    try {
      const { address, family } = await lookup(withoutBrackets(host));
      if (isLoopback(address)) continue;
      const socket = createSocket(family === 6 ? 'udp6' : 'udp4');
      socket.connect(1, address);
      return await once(socket, 'connect')
        .then(() => socket.address().address)
        .finally(() => socket.close());
    } catch (error) {
      failure = error as Error;
    }
  }
  if (failure) throw failure;
  return undefined;
}
