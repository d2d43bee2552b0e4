import { afterAll, beforeAll, describe, onTestFinished } from 'vitest';
import { RealEtcd } from '../../src/platform/etcd/client.js';
import { hasEtcd, startEtcd } from '../../scripts/etcd.js';

/** Its tests are skipped if there is no etcd. test/support/build.ts says so, and in CI fails. */
export const describeWithEtcd = describe.skipIf(!hasEtcd());

type Options = Parameters<typeof startEtcd>[0];
export type EtcdCluster = Awaited<ReturnType<typeof startEtcd>>;

/** For one test. */
export async function ownEtcd(options?: Options) {
  const etcd = await startEtcd(options);
  onTestFinished(() => etcd.stop());
  return etcd;
}

/** For all tests of the suite that calls it. */
export function sharedEtcd(options?: Options) {
  const shared = {} as EtcdCluster;
  beforeAll(async () => void Object.assign(shared, await startEtcd(options)));
  afterAll(() => shared.stop());
  return shared;
}

export function clientOf({ urls }: { urls: string[] }, access?: ConstructorParameters<typeof RealEtcd>[1]) {
  const client = new RealEtcd(
    urls.map((url) => new URL(url)),
    access,
  );
  onTestFinished(() => client.close());
  return client;
}
