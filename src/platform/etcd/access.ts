export type Pem = string | Uint8Array;

/** What a client of etcd trusts, and shows of itself. */
export interface EtcdAccess {
  readonly ca?: Pem | undefined;
  readonly cert?: Pem | undefined;
  readonly key?: Pem | undefined;
  readonly user?: string | undefined;
  readonly password?: string | undefined;
}
