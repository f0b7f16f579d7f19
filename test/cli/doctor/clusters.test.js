import assert from 'node:assert/strict';
import { Code } from '#clientd/base/status-error.js';
import grpc from '@grpc/grpc-js';
import { Capabilities, ContentAddressableStorage } from '#clientd/reapi/methods.js';
import { startCasd } from '../../fixtures/casd.js';
import { Cleanup } from '../../fixtures/cleanup.js';
import { createDaemon } from '../../fixtures/daemon.js';
import { FaultyCluster } from '../../fixtures/faulty-cluster.js';
import { startTlsFront } from '../../fixtures/tls.js';
import { requireTools } from '../../fixtures/tools.js';
import { SMALL_CACHE, requireNamespaces, runDoctor, runDoctorApart } from './run-doctor.js';

const byCluster = ({ checks }) =>
  Object.fromEntries(
    checks.flatMap(({ name, findings }) => {
      const prefix = /^cluster "(\w+)"/.exec(name)?.[1];
      return prefix ? [[prefix, findings.map(({ id }) => id).join()]] : [];
    }),
  );

function call(daemon, { path, requestSerialize, responseDeserialize }, request, token) {
  const client = new grpc.Client(daemon.url, grpc.credentials.createInsecure());
  const metadata = new grpc.Metadata();
  metadata.set('authorization', token);
  return new Promise((resolve, reject) => {
    const done = (error) => (error ? reject(error) : resolve());
    client.makeUnaryRequest(path, requestSerialize, responseDeserialize, request, metadata, done);
  }).finally(() => client.close());
}

describe('clientd doctor, on clusters', function () {
  const cleanup = new Cleanup();
  const configOf = (clusters) => ({ cache: SMALL_CACHE, mount: false, clusters });
  const create = async (clusters) => cleanup.add(await createDaemon({ config: configOf(clusters) }));
  afterEach(() => cleanup.run());

  it('tells each fault from the others, directly and through the daemon', async function () {
    requireTools(this, 'buildbox-casd', 'openssl');
    const casd = cleanup.add(await startCasd());
    const front = async () => cleanup.add(await FaultyCluster.start(casd.url));
    const [locked, odd, down] = [await front(), await front(), await front()];
    locked.inject('findMissingBlobs', { code: Code.UNAUTHENTICATED, message: 'who are you?' });
    odd.inject('getCapabilities', { answer: {} });
    await down.close();
    const tls = cleanup.add(await startTlsFront(casd.url));
    const cases = {
      well: [{ url: tls.url, tls: tls.tls }, ''],
      untrusted: [tls.url, 'cluster-tls'],
      misnamed: [{ url: tls.url, tls: { ...tls.tls, serverName: 'other.invalid' } }, 'cluster-tls'],
      plain: [casd.url.replace('grpc:', 'grpcs:'), 'cluster-tls'],
      locked: [locked.url, 'cluster-credentials'],
      lockedReadOnly: [{ url: locked.url, readOnly: true }, 'cluster-credentials'],
      odd: [odd.url, 'cluster-capabilities'],
      down: [down.url, 'cluster-connection'],
    };
    const column = (index) =>
      Object.fromEntries(Object.entries(cases).map(([name, row]) => [name, row[index]]));
    const daemon = await create(column(0));
    assert.deepEqual(byCluster(await runDoctor(daemon)), column(1));
    await daemon.start();
    assert.deepEqual(byCluster(await runDoctor(daemon)), column(1));
  });

  it('does not advise a credential helper to a cluster whose helper is broken', async () => {
    const daemon = await create({ lab: { url: 'grpc://127.0.0.1:1', credentialHelper: '~/absent' } });
    const { findings } = await runDoctor(daemon);
    const { remedy } = findings.find(({ id }) => id === 'cluster-credentials');
    assert.match(remedy, /can run the credentialHelper/);
  });

  it("uses the daemon's remembered credentials, and nothing else that it remembers", async function () {
    requireTools(this, 'buildbox-casd');
    const casd = cleanup.add(await startCasd());
    const cluster = cleanup.add(await FaultyCluster.start(casd.url));
    const daemon = await create({ lab: cluster.url });
    await daemon.start();
    const request = { instanceName: 'lab', blobDigests: [{ hash: 'a'.repeat(64), sizeBytes: 1 }] };
    await call(daemon, Capabilities.getCapabilities, request, 'Bearer dummy-token');
    await call(daemon, ContentAddressableStorage.findMissingBlobs, request, 'Bearer dummy-token');
    cluster.resetCounts();
    assert.deepEqual((await runDoctor(daemon)).ids, []);
    assert.deepEqual(cluster.log.at(-1).metadata.get('authorization'), ['Bearer dummy-token']);

    await cluster.close();
    daemon.configure(configOf({ lab: cluster.url, added: casd.url }));
    assert.deepEqual(byCluster(await runDoctor(daemon)), {
      lab: 'cluster-connection',
      added: 'cluster-not-loaded',
    });
  });

  it('names a host that does not resolve', async function () {
    requireNamespaces(this);
    const daemon = await create({ lab: 'grpcs://cluster.invalid' });
    assert.deepEqual((await runDoctorApart(daemon, '')).others, ['cluster-name']);
  });
});
