import { request } from 'node:https';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { advised } from '../../src/cluster/advice.js';
import { startNode } from '../../src/index.js';
import { importFolder } from '../../src/node/cluster/import.js';
import { failureOf } from '../logging/support.js';
import type Ledger from '../services/ledger.js';
import { certificate, certificateFiles } from '../support/certificates.js';
import { embeddedCluster, processCluster } from '../support/cluster.js';
import { clientOf, describeWithEtcd, ownEtcd } from '../support/etcd.js';
import { folder } from '../support/files.js';
import { LEDGER } from '../support/process.js';

const PASSWORD = 'pässword-that-is-never-printed';

describeWithEtcd('a secured cluster', () => {
  test('uses TLS and a user with rights to its own keys alone for etcd, and mutual TLS between nodes', async () => {
    const [tls, files] = [certificate({ commonName: '' }), certificateFiles({ commonName: '' })];
    const flags = [
      '--cert-file',
      files.cert,
      '--key-file',
      files.key,
      '--trusted-ca-file',
      files.ca,
      '--client-cert-auth',
    ];
    const etcd = await ownEtcd({ scheme: 'https', flags: [...flags, '--bcrypt-cost', '4'] });
    const post = (path: string, body: object) =>
      new Promise((resolve, reject) => {
        request(`${etcd.urls[0]}/v3/auth/${path}`, { method: 'POST', ...tls }, (response) =>
          resolve(response.resume().statusCode),
        )
          .on('error', reject)
          .end(JSON.stringify(body));
      });
    for (const name of ['root', 'lockstep', 'guest']) {
      expect(await post('user/add', { name, password: PASSWORD })).toBe(200);
      await post('role/add', { name });
      await post('user/grant', { user: name, role: name });
    }
    await post('role/grant', {
      name: 'lockstep',
      perm: { permType: 'READWRITE', key: btoa('/lockstep/'), range_end: btoa('/lockstep0') },
    });
    expect(await post('enable', {})).toBe(200);

    const secrets = folder({ password: `\uFEFF${PASSWORD}\r\n` });
    const pem = (prefix: string) =>
      (['ca', 'cert', 'key'] as const).flatMap((part) => [`--${prefix}-${part}`, files[part]]);
    const login = ['--etcd-user', 'lockstep', '--etcd-password-file', join(secrets, 'password')];
    const processes = processCluster(etcd, [LEDGER, ...pem('etcd'), ...pem('peer'), ...login]);
    const options = { etcdTls: tls, peerTls: tls, etcdUser: 'lockstep', etcdPassword: PASSWORD };
    const cluster = embeddedCluster(etcd, { services: [LEDGER], cluster: options }, processes.domain);
    const [b] = await Promise.all([cluster.add('b'), processes.start('a')]);
    await cluster.placed('ledger', ['a', 'b']);
    expect(await b.group<Ledger>('ledger').add('x')).toMatchObject({ index: 0 });

    const refused = await failureOf(cluster.add('c', { cluster: { etcdPassword: `wrong ${PASSWORD}` } }));
    expect(refused.message).toMatch(/authentication failed.*Check --etcd-user and its password/);
    const data = folder();
    await (await startNode({ services: [LEDGER], data, replicas: 1, report: () => undefined })).close();
    const importing = (access: object) =>
      failureOf(importFolder(data, { etcd: etcd.urls, etcdTls: tls, ...access }, () => undefined));
    expect((await importing({})).message).toMatch(/Give --etcd-user/);
    expect((await importing({ etcdUser: 'guest', etcdPassword: PASSWORD })).message).toMatch(
      /permission denied.*read and write the prefix \/lockstep\//,
    );
    const adviceWith = async (access: object) =>
      advised(await failureOf(clientOf(etcd, access).renew(1, 20_000)));
    expect(await adviceWith({ ...tls, ca: undefined })).toMatch(/--etcd-ca\.$/);
    expect(await adviceWith({ ca: tls.ca })).toMatch(/--etcd-cert/);
    // It is the same member, under an address that its certificate lacks.
    const unnamed = clientOf({ urls: [etcd.urls[0].replace('127.0.0.1', '[::ffff:127.0.0.1]')] }, tls);
    expect((await failureOf(unnamed.renew(1, 20_000))).message).toMatch(/does not match certificate/);
    const stranger = { ...certificate({ authority: 'Another' }), ca: tls.ca };
    void cluster.add('d', { cluster: { peerTls: stranger, peerTimeoutMs: 120 } }).catch(() => undefined);
    const told = () => cluster.reports.map(({ node, text }) => `${node}: ${text}`);
    await expect.poll(told).toContainEqual(expect.stringMatching(/^d: There is no link to the node b/));
    expect(b.status().cluster!.nodes).toContainEqual(
      expect.objectContaining({ name: 'd', state: 'unreachable' }),
    );
    expect(cluster.hostsOf('ledger')).toEqual(['a', 'b']);

    const printed = [
      refused.message,
      processes.nodes.get('a')!.process.output,
      ...told(),
      JSON.stringify(await processes.status('a')),
    ].join('\n');
    expect(printed).not.toMatch(/never-printed|PRIVATE KEY|Warning/);
  });
});
