import { isIP } from 'node:net';
import { checkServerIdentity, type PeerCertificate } from 'node:tls';
import { Client, credentials, Metadata, type ServiceError, status } from '@grpc/grpc-js';
import type { Cancel } from '../../base/environment.js';
import { EtcdError } from '../../base/etcd.js';
import { withoutBrackets } from '../../base/hosts.js';
import type { EtcdAccess } from './access.js';
import { LOG_IN, type Method } from './messages.js';

const CHANNEL = {
  // gRPC would send some requests again by itself.
  'grpc.enable_retries': 0,
  'grpc.enable_http_proxy': 0,
  'grpc.enable_channelz': 0,
  'grpc.service_config_disable_resolution': 1,
  // Otherwise a new connection would be the old one, which may lead nowhere.
  'grpc.use_local_subchannel_pool': 1,
  'grpc.max_receive_message_length': -1,
};
/** Checking a password takes etcd a while, by design. */
const LOGIN_TIMEOUT_MS = 3000;
const STALE_TOKEN = /invalid auth token|revision of auth store is old/;
const REFUSALS = [
  status.INVALID_ARGUMENT,
  status.PERMISSION_DENIED,
  status.NOT_FOUND,
  status.OUT_OF_RANGE,
  status.UNIMPLEMENTED,
];

function kindOf({ code, details }: ServiceError): EtcdError['kind'] {
  if (details.includes('database space exceeded')) return 'full';
  if (STALE_TOKEN.test(details)) return 'unknown';
  return REFUSALS.includes(code) || /larger than max|lease already exists/.test(details)
    ? 'refused'
    : 'unknown';
}

function causeOf({ details }: ServiceError): string {
  // It still waited for the connection when another request gave that up.
  if (details.includes('Channel closed before call started')) return 'no connection could be made';
  return details.replace(/^etcdserver: |\s*Resolution note:.*/gs, '');
}

/** The way to one member of etcd. */
export class Connection {
  readonly #client: Client;
  #metadata: Promise<Metadata> | undefined;

  constructor(
    private readonly url: URL,
    private readonly access: EtcdAccess,
  ) {
    const [ca, key, cert] = [access.ca, access.key, access.cert].map((pem) =>
      pem === undefined ? null : Buffer.from(pem),
    );
    const isSecure = url.protocol === 'https:';
    const host = withoutBrackets(url.hostname);
    const verifying = {
      checkServerIdentity: (_: string, theirs: PeerCertificate) => checkServerIdentity(host, theirs),
    };
    const security = isSecure
      ? credentials.createSsl(ca, key, cert, verifying)
      : credentials.createInsecure();
    // gRPC would send an IP address as the server's name, which TLS forbids. The certificate is still held to the address.
    const name = isSecure && isIP(host) !== 0 && { 'grpc.ssl_target_name_override': 'etcd' };
    this.#client = new Client(`dns:${url.hostname}:${url.port || (isSecure ? 443 : 80)}`, security, {
      ...CHANNEL,
      ...name,
    });
  }

  async ask<Response>(method: Method<Response>, request: object, timeoutMs: number): Promise<Response> {
    return this.#send(method, request, await (this.#metadata ??= this.#logIn()), timeoutMs);
  }

  /** `ended` is called once, unless it is cancelled first. */
  listen<Response>(
    { path, encode, decode }: Method<Response>,
    request: object,
    heard: (response: Response) => void,
    ended: () => void,
  ): Cancel {
    let isOver = false;
    let cancel: Cancel | undefined;
    const end = (): void => {
      if (!isOver) ended();
      isOver = true;
    };
    (this.#metadata ??= this.#logIn())
      .then((metadata) => {
        if (isOver) return;
        const stream = this.#client.makeBidiStreamRequest(path, encode, decode, metadata);
        stream.on('data', (response: Response) => isOver || heard(response));
        stream.on('error', end).on('end', end).write(request);
        cancel = () => stream.cancel();
      })
      .catch(end);
    return () => {
      isOver = true;
      cancel?.();
    };
  }

  /** Requests that have been sent go on, and the others fail. */
  close(): void {
    this.#client.close();
  }

  async #logIn(): Promise<Metadata> {
    const { user, password } = this.access;
    const metadata = new Metadata();
    // A member that has lost its leader then fails requests and ends watches, where it would leave them waiting.
    metadata.set('hasleader', 'true');
    if (user === undefined) return metadata;
    try {
      metadata.set('token', await this.#send(LOG_IN, { user, password }, metadata, LOGIN_TIMEOUT_MS));
    } catch (error) {
      if ((error as Error).message.includes('authentication is not enabled')) return metadata;
      this.#metadata = undefined;
      throw error;
    }
    return metadata;
  }

  #send<Response>(
    { path, encode, decode, isStream }: Method<Response>,
    request: object,
    metadata: Metadata,
    timeoutMs: number,
  ): Promise<Response> {
    return new Promise((resolve, reject) => {
      const fail = (kind: EtcdError['kind'], cause: string): void =>
        reject(new EtcdError(kind, `etcd at ${this.url.origin}: ${cause.replace(/[.\s]*$/, '')}.`));
      // gRPC's own deadlines follow the wall clock, which may jump.
      const timer = setTimeout(() => {
        fail('unknown', `no answer within ${Math.round(timeoutMs)} ms`);
        call?.cancel();
      }, timeoutMs);
      const done = (error: ServiceError | null, response?: Response): void => {
        clearTimeout(timer);
        if (error) fail(kindOf(error), causeOf(error));
        else resolve(response as Response);
      };
      let call: { cancel(): void } | undefined;
      try {
        if (isStream) {
          const stream = (call = this.#client.makeBidiStreamRequest(path, encode, decode, metadata));
          stream.on('data', (response: Response) => done(null, response));
          stream.on('error', done).end(request);
        } else call = this.#client.makeUnaryRequest(path, encode, decode, request, metadata, done);
      } catch (error) {
        clearTimeout(timer);
        fail('unknown', (error as Error).message);
      }
    });
  }
}
