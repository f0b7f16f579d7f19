import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { buffer } from 'node:stream/consumers';
import { inspect } from 'node:util';
import { Code, dataLoss } from '#clientd/base/status-error.js';
import { findLocations } from '#clientd/config/locations.js';
import { parseConfig } from '#clientd/config/parse-config.js';
import { ownCall } from '#clientd/reapi/call.js';
import { loadLibrary } from '#clientd/upstream/objects/clouds/load-library.js';
import { openStore } from '#clientd/upstream/objects/open-store.js';
import { freePort } from '../../fixtures/casd.js';
import { Cleanup } from '../../fixtures/cleanup.js';
import { CLOUDS } from '../../fixtures/clouds.js';
import { temporaryDirectory } from '../../fixtures/temporary.js';

const MIB = 1024 * 1024;
const DAY_MS = 86_400_000;
const call = () => ownCall(new AbortController().signal);
const whole = (bytes) => ({ sizeBytes: bytes.length, bytes });
const parse = (cluster) =>
  parseConfig({ clusters: { '': cluster } }, 'f', findLocations({ HOME: '/home/u' })).clusters[0];

async function* inChunks(bytes, failure) {
  for (let start = 0; start < bytes.length; start += 700_001) yield bytes.subarray(start, start + 700_001);
  if (failure) throw failure;
}

describe('the clouds', () => {
  const cleanup = new Cleanup();
  const ownEnv = process.env;
  afterEach(async () => {
    process.env = ownEnv;
    await cleanup.run();
  });

  /** The libraries see only `env`, and nothing of whoever runs the tests. */
  async function open(cluster, env, clock = { nowMs: Date.now }) {
    process.env = { HOME: temporaryDirectory('home'), ...env };
    const config = parse(cluster);
    return cleanup.add(await openStore(config.endpoint, { config, clock }));
  }

  /** A server that gives every request to `answer`. */
  async function standIn(answer) {
    const server = createServer(answer).listen(0, '127.0.0.1');
    await once(server, 'listening');
    cleanup.add({ close: () => server.close().closeAllConnections() });
    return `http://127.0.0.1:${server.address().port}`;
  }

  const everyCall = (store) => [
    () => store.get('k', 0, call()),
    () => store.head('k', call()),
    () => store.put('k', whole(Buffer.from('x')), call()),
  ];

  for (const [name, cloud] of Object.entries(CLOUDS)) {
    describe(name, () => {
      let server;
      before(async function () {
        cloud.require(this);
        server = await cloud.start();
      });
      after(() => server?.stop());
      const openAt = (endpoint) => {
        const cluster = server.cluster();
        return open({ ...cluster, [name]: { ...cluster[name], endpoint } }, server.env);
      };

      it('keeps empty, small and many-part objects, and reads from an offset', async () => {
        const store = await open(server.cluster(), server.env);
        for (const sizeBytes of [0, 1, 1000, 16 * MIB + 1]) {
          const [key, bytes] = [`a b/${sizeBytes}`, randomBytes(sizeBytes)];
          assert.equal(await store.head(key, call()), undefined);
          assert.equal(await store.get(key, 0, call()), undefined);
          await store.put(key, { sizeBytes, bytes: inChunks(bytes) }, call());
          assert.deepEqual(await store.head(key, call()), { sizeBytes });
          for (const offset of [0, sizeBytes >> 1]) {
            const body = await store.get(key, offset, call());
            assert.equal(body.sizeBytes, sizeBytes);
            assert.ok((await buffer(body.chunks)).equals(bytes.subarray(offset)));
          }
        }
        await store.probe(call());
      });

      it('stores nothing when the source fails after its last byte, or is short', async () => {
        const store = await open(server.cluster(), server.env);
        for (const sizeBytes of [10, 16 * MIB]) {
          const bytes = inChunks(Buffer.alloc(sizeBytes), dataLoss('wrong hash'));
          await assert.rejects(store.put('bad', { sizeBytes, bytes }, call()), { code: Code.DATA_LOSS });
        }
        await assert.rejects(
          store.put('bad', { sizeBytes: 2, bytes: Buffer.alloc(1) }, call()),
          /not 2 bytes/,
        );
        assert.equal(await store.head('bad', call()), undefined);
        if (name === 's3')
          assert.equal(
            (await server.client.listMultipartUploads({ Bucket: server.bucket })).Uploads,
            undefined,
          );
      });

      it('tells a missing bucket from an absent object', async () => {
        for (const attempt of everyCall(await open(server.cluster('absent'), server.env)))
          await assert.rejects(attempt, {
            code: Code.FAILED_PRECONDITION,
            message: /"absent" does not exist/,
          });
      });

      it('tells a refusal from an absent object, and shows no secret', async () => {
        // fake-gcs-server lets everyone in.
        const store = server.wrongEnv
          ? await open(server.cluster(), { ...server.env, ...server.wrongEnv })
          : await openAt(await standIn((_request, response) => response.writeHead(403).end()));
        for (const attempt of everyCall(store)) {
          await assert.rejects(attempt, (error) => {
            assert.ok([Code.UNAUTHENTICATED, Code.PERMISSION_DENIED].includes(error.code), error.message);
            assert.match(error.message, /access was refused with HTTP 403: \w+/);
            assert.doesNotMatch(inspect(error, { depth: 9 }), /wrong-secret|Signature=|SharedKey /);
            return true;
          });
        }
      });

      it('finds a closed port and a failing server transient', async () => {
        const failing = await standIn((_request, response) => response.writeHead(503).end());
        for (const endpoint of [`http://127.0.0.1:${await freePort()}`, failing]) {
          for (const attempt of everyCall(await openAt(endpoint)))
            await assert.rejects(attempt, { code: Code.UNAVAILABLE, message: /ECONNREFUSED|503/ });
        }
      });

      it('ends a stalled download with its call', async () => {
        const stall = (_request, response) =>
          response.writeHead(200, { 'content-length': 9, etag: '"e"' }).write('x');
        const store = await openAt(await standIn(stall));
        const controller = new AbortController();
        const { chunks } = await store.get('k', 0, ownCall(controller.signal));
        const reading = buffer(chunks);
        controller.abort();
        await assert.rejects(reading, { code: Code.CANCELLED });
        await assert.rejects(store.get('k', 3, call()), /ignored the range/);
      });

      if (name !== 'gcs') return;

      it('renews a custom time only once it has passed', async () => {
        const startMs = Date.UTC(2030, 0);
        let day = 0;
        const cluster = server.cluster();
        cluster.gcs.ttl_days = 8;
        const reopen = (keys) =>
          open({ ...cluster, ...keys }, server.env, { nowMs: () => startMs + day * DAY_MS });
        const customDay = async (key) => {
          const { customTime } = (await server.objects()).find((object) => object.name === key);
          return (Date.parse(customTime) - startMs) / DAY_MS;
        };
        const store = await reopen();
        await store.put('kept', whole(Buffer.from('x')), call());
        assert.equal(await customDay('kept'), 2);
        day = 1;
        for (const user of [store, await reopen()]) await user.touch('kept', call());
        assert.equal(await customDay('kept'), 2);
        day = 3;
        await (await reopen({ readOnly: true })).touch('kept', call());
        assert.equal(await customDay('kept'), 2);
        await store.touch('kept', call());
        assert.equal(await customDay('kept'), 5);

        await (await open(server.cluster(), server.env)).put('older', whole(Buffer.from('x')), call());
        await store.touch('older', call());
        assert.equal(await customDay('older'), 5);
      });
    });
  }

  it('says how to give credentials when there are none', async () => {
    const endpoint = `http://127.0.0.1:${await freePort()}`;
    const env = {
      AWS_EC2_METADATA_DISABLED: 'true',
      AWS_SHARED_CREDENTIALS_FILE: '/absent',
      AWS_CONFIG_FILE: '/absent',
      METADATA_SERVER_DETECTION: 'none',
    };
    for (const [cluster, message] of [
      [{ url: 's3://builds', s3: { endpoint } }, /set AWS_ACCESS_KEY_ID/],
      [{ url: 'gs://builds', gcs: { endpoint } }, /set GOOGLE_APPLICATION_CREDENTIALS/],
      [{ url: 'azblob://builds', azblob: { endpoint, account: 'test' } }, /set AZURE_STORAGE_KEY/],
    ]) {
      const attempt = async () => (await open(cluster, env)).head('k', call());
      await assert.rejects(attempt, { code: Code.UNAUTHENTICATED, message });
    }
  });

  it("sends GCS the token that Google's chain obtains", async () => {
    const seen = [];
    const endpoint = await standIn(({ url, headers }, response) => {
      if (url !== '/token') seen.push(headers.authorization);
      response.setHeader('content-type', 'application/json');
      response.end(JSON.stringify({ access_token: 'granted', expires_in: 3600, size: '7' }));
    });
    const file = `${temporaryDirectory('google')}/credentials.json`;
    const credentials = {
      type: 'external_account',
      audience: 'test',
      subject_token_type: 'urn:ietf:params:oauth:token-type:jwt',
      token_url: `${endpoint}/token`,
      credential_source: { file },
    };
    writeFileSync(file, JSON.stringify(credentials));
    const env = { GOOGLE_APPLICATION_CREDENTIALS: file, METADATA_SERVER_DETECTION: 'none' };
    const store = await open({ url: 'gs://builds', gcs: { endpoint } }, env);
    assert.deepEqual(await store.head('k', call()), { sizeBytes: 7 });
    assert.deepEqual(seen, ['Bearer granted']);
  });

  it('gives the command that installs an absent library', async () => {
    await assert.rejects(
      loadLibrary('@aws-sdk/client-s3', () => import('not-installed')),
      { code: Code.FAILED_PRECONDITION, message: /npm install --global @aws-sdk\/client-s3@3/ },
    );
  });

  it('refuses keys that would have no effect', () => {
    assert.throws(() => parse({ url: 's3://builds', gcs: { ttl_days: 1 } }), /does not start with gs:/);
    assert.throws(() => parse({ url: 's3://builds', proxy: 'http://p:1' }), /"proxy" is set/);
  });
});
