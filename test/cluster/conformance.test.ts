import { etcdStorage } from '../support/etcd-storage.js';
import { realClock, realEntropy } from '../../src/platform/system.js';
import { describeStorage } from '../logging/conformance.js';
import { clientOf, describeWithEtcd, sharedEtcd } from '../support/etcd.js';

describeWithEtcd('real etcd', () => {
  const cluster = sharedEtcd();
  let count = 0;
  describeStorage('etcd', {
    largeRecordBytes: 5_000_000,
    create() {
      const options = { etcd: clientOf(cluster), clock: realClock, entropy: realEntropy, goesOn: () => true };
      const prefix = `/lockstep/test-${++count}/`;
      return () => Promise.resolve(etcdStorage(options, prefix));
    },
  });
});
