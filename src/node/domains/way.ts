import { badOption } from '../../base/bad-option.js';
import type { Cancel } from '../../base/environment.js';
import { dialTrusting } from '../../platform/dial.js';
import { realSockets, secureSockets } from '../../platform/sockets.js';
import { backgroundClock, realClock } from '../../platform/system.js';
import type { Call, OnReply } from '../../protocol/backend.js';
import { binaryProtocol } from '../../protocol/binary/protocol.js';
import { linksTo, timingOf } from '../../protocol/client/connect.js';
import { Failover } from '../../protocol/client/failover.js';
import type { Link } from '../../protocol/client/link.js';
import { httpClient } from '../../protocol/http/transport.js';
import { type Endpoint, type Protocol } from '../../protocol/protocol.js';

/** What `domains/NAME` is bound to. */
export interface Binding {
  readonly id: string;
  readonly addresses: readonly string[];
}

export interface WayOptions {
  readonly token: string | undefined;
  readonly ca: string | undefined;
  readonly protocols: readonly Protocol[];
}

/** The connections for one binding. A call leaves only for an address that has shown the id, and takes the id along. */
export class Way implements Endpoint {
  readonly #links: readonly Link[];
  readonly #failover: Failover;

  /** Throws if an address is of no use. It connects when a call needs it. */
  constructor(
    readonly binding: Binding,
    { token, ca, protocols }: WayOptions,
  ) {
    const platform = {
      protocols: [
        httpClient(dialTrusting(ca), token),
        binaryProtocol(realSockets, backgroundClock, { secureSockets: secureSockets({ ca }), token }),
      ],
      clock: realClock,
      background: backgroundClock,
    };
    this.#links = linksTo(binding.addresses, { token, protocols }, platform);
    // So whoever can bind a name can send the token only to those whom the authority has certified.
    const plain = this.#links.find(({ name }) => !/^(?:https|tls):/.test(name));
    if (plain && token !== undefined && ca !== undefined)
      throw badOption(`With --domain-ca a token goes only to https:// and tls://, and not to ${plain.name}.`);
    this.#failover = new Failover(this.#links, timingOf({}, platform), binding.id);
  }

  call(call: Call, onReply: OnReply): Cancel | undefined {
    return this.#failover.call(call, onReply);
  }

  /** Its open calls get a setback. */
  close(): void {
    this.#failover.close();
    for (const link of this.#links) link.drop('this node no longer uses that address');
  }
}
