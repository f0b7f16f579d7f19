import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import { once } from 'node:events';
import { closeSync, mkdirSync, openSync, readFileSync, statSync, utimesSync, writeFileSync } from 'node:fs';
import fs from 'node:fs/promises';
import { createServer } from 'node:http';
import { syncBuiltinESMExports } from 'node:module';
import { dirname, join } from 'node:path';
import { Readable } from 'node:stream';
import { buffer } from 'node:stream/consumers';
import { systemClock } from '#clientd/base/clock.js';
import { Code } from '#clientd/base/status-error.js';
import { parseEndpoint } from '#clientd/config/endpoint.js';
import { findLocations } from '#clientd/config/locations.js';
import { parseConfig } from '#clientd/config/parse-config.js';
import { ownCall } from '#clientd/reapi/call.js';
import { objectKey } from '#clientd/upstream/objects/object-keys.js';
import { openCluster } from '#clientd/upstream/open-cluster.js';
import { DEFAULT_TIMEOUTS } from '#clientd/upstream/upstream.js';
import { digestOf, noise } from '../../fixtures/blobs.js';
import { Cleanup } from '../../fixtures/cleanup.js';
import { startConnectProxy } from '../../fixtures/connect-proxy.js';
import { startDaemon } from '../../fixtures/daemon.js';
import { connect } from '../../fixtures/grpc-client.js';
import { eventually } from '../../fixtures/mounted-daemon.js';
import { startFolder, startNginx } from '../../fixtures/object-servers.js';
import { TestAuthority } from '../../fixtures/tls.js';
import { requireTools } from '../../fixtures/tools.js';

const MIB = 1024 * 1024;
const call = ownCall(new AbortController().signal);
const parse = (cluster, env = {}) =>
  parseConfig({ clusters: { a: cluster } }, 'f', findLocations({ HOME: '/home/u' }), env);

describe('a cluster of objects', () => {
  const cleanup = new Cleanup();
  afterEach(() => cleanup.run());

  function open(cluster, env, timeouts) {
    const opened = cleanup.add(
      openCluster(parse(cluster, env).clusters[0], systemClock, { ...DEFAULT_TIMEOUTS, ...timeouts }),
    );
    const upstream = opened.instance('');
    return Object.assign(Object.create(upstream), {
      cluster: opened,
      put: (bytes, digest = digestOf(bytes)) => upstream.blobs.write(digest, Readable.from([bytes]), call),
      read: (digest, range = { offset: 0 }) => buffer(upstream.blobs.read(digest, range, call)),
    });
  }
  const pathOf = ({ root }, kind, { hash }) => join(root, kind, hash.slice(0, 2), hash);
  function plant(folder, kind, digest, bytes) {
    mkdirSync(dirname(pathOf(folder, kind, digest)), { recursive: true });
    writeFileSync(pathOf(folder, kind, digest), bytes);
  }
  async function serve(handler, port = 0) {
    const server = createServer(handler);
    await once(server.listen(port, '127.0.0.1'), 'listening');
    const { port: bound } = server.address();
    return cleanup.add({
      url: `http://127.0.0.1:${bound}`,
      port: bound,
      close: () => server.close().closeAllConnections(),
    });
  }

  it("has bazel-remote's keys", () => {
    const keys = {
      's3://b': 'ac/ab/abcd',
      's3://b/p/q/': 'p/q/ac/ab/abcd',
      'azblob://c/p': 'p/p/ac/ab/abcd',
      'gs://b': 'ac/abcd',
      'https://h/p': 'p/ac/abcd',
      'file:///f': 'ac/ab/abcd',
    };
    for (const [url, key] of Object.entries(keys))
      assert.equal(objectKey(parseEndpoint(url, '/'), 'ac', 'abcd'), key);
  });

  it('refuses keys that cannot apply, and a folder in the mount', () => {
    assert.throws(() => parse({ url: 'grpc://h', storageMode: 'zstd' }), /is no bucket/);
    assert.throws(() => parse({ url: 'grpc://h', bes: 'https://h' }), /must be a gRPC URL/);
    assert.throws(() => parse('file://~/clientd/scratch'), /own mount/);
  });

  for (const [name, startServer] of Object.entries({ folder: startFolder, nginx: startNginx })) {
    for (const storageMode of ['zstd', 'uncompressed']) {
      it(`reads any range of a blob, and stores no wrong one (${name}, ${storageMode})`, async function () {
        const server = cleanup.add(await startServer(this));
        const store = open(
          { ...server.cluster(), storageMode, maxCalls: { downloads: 1, uploads: 1 } },
          server.env,
        );
        for (const bytes of [Buffer.alloc(2 * MIB + 5, 'ranges'), noise(1, 8 * MIB + 5)]) {
          const digest = digestOf(bytes);
          await assert.rejects(store.put(Buffer.alloc(bytes.length), digest), {
            code: Code.INVALID_ARGUMENT,
          });
          assert.equal(await store.sizeOf(digest.hash, call), undefined);
          await store.put(bytes);
          assert.equal(await store.sizeOf(digest.hash, call), bytes.length);
          for (const [offset, limit] of [
            [0],
            [1, 3],
            [MIB - 1, 2],
            [MIB],
            [2 * MIB + 1, 99],
            [bytes.length],
          ]) {
            const expected = bytes.subarray(offset, limit && offset + limit);
            assert.ok((await store.read(digest, { offset, limit })).equals(expected), `${offset}, ${limit}`);
          }
          await assert.rejects(store.read(digest, { offset: bytes.length + 1 }), { code: Code.OUT_OF_RANGE });
        }
        assert.equal((await server.keys()).length, 2);
      });
    }
  }

  it('writes cas.v2 objects that zstd decodes, from each offset in their table', async function () {
    requireTools(this, 'zstd');
    const folder = cleanup.add(await startFolder());
    const store = open({ ...folder.cluster(), storageMode: 'zstd' });
    const unzstd = (input) => execFileSync('zstd', ['-dc'], { input, maxBuffer: 16 * MIB });
    for (const bytes of [Buffer.from('x'), Buffer.alloc(MIB + 1, 'abc'), noise(2, 9 * MIB)]) {
      await store.put(bytes);
      const object = readFileSync(pathOf(folder, 'cas.v2', digestOf(bytes)));
      assert.ok(unzstd(object).equals(bytes));
      const chunks = Math.ceil(bytes.length / MIB);
      const offsetOf = (index) => Number(object.readBigInt64LE(29 + 8 * index));
      assert.equal(offsetOf(chunks), object.length);
      assert.ok(unzstd(object.subarray(offsetOf(chunks - 1))).equals(bytes.subarray((chunks - 1) * MIB)));
    }
  });

  it('reads a cas.v2 object that bazel-remote wrote', async () => {
    const folder = cleanup.add(await startFolder());
    const bytes = Buffer.alloc(2 * MIB + 5, 'ranges');
    plant(folder, 'cas.v2', digestOf(bytes), Buffer.from(FROM_BAZEL_REMOTE, 'base64'));
    const store = open(folder.cluster());
    assert.ok((await store.read(digestOf(bytes))).equals(bytes));
    assert.ok((await store.read(digestOf(bytes), { offset: MIB + 7 })).equals(bytes.subarray(MIB + 7)));
  });

  it('takes a cut blob or a broken result for a miss, and names a broken cas.v2 object', async () => {
    const folder = cleanup.add(await startFolder());
    const store = open(folder.cluster());
    const digest = digestOf('some bytes');
    plant(folder, 'cas', digest, 'some');
    assert.deepEqual(await store.blobs.findMissing([digest], call), [digest]);
    await assert.rejects(store.read(digest), { code: Code.NOT_FOUND });
    for (const bytes of ['', Buffer.from([0x12, 0x7f])]) {
      plant(folder, 'ac', digest, bytes);
      assert.equal(await store.results.get(digest, call), undefined);
    }
    plant(folder, 'cas.v2', digest, noise(3, 99));
    await assert.rejects(store.read(digest), {
      code: Code.DATA_LOSS,
      message: /cluster "a".*cas\.v2\/.*header/,
    });
  });

  it('renews the time of a file that is used', async () => {
    const folder = cleanup.add(await startFolder());
    const digest = digestOf('old');
    plant(folder, 'cas', digest, 'old');
    utimesSync(pathOf(folder, 'cas', digest), 1, 1);
    await open(folder.cluster()).blobs.findMissing([digest], call);
    await eventually('it is touched', () => statSync(pathOf(folder, 'cas', digest)).mtimeMs > 1000);
  });

  it('leaves the other files a thread while a folder hangs, and goes on after it', async () => {
    const folder = cleanup.add(await startFolder());
    const fifo = join(folder.root, 'fifo');
    execFileSync('mkfifo', [fifo]);
    const { stat } = fs;
    const stuck = [];
    // Opening a pipe that has no writer keeps a thread, as asking a dead share does.
    fs.stat = async (path) => {
      const opening = fs.open(fifo);
      stuck.push(opening);
      await (await opening).close();
      return stat(path);
    };
    syncBuiltinESMExports();
    const { blobs } = open(folder.cluster());
    const digests = Array.from({ length: 20 }, (_, index) => digestOf(`blob ${index}`));
    const missing = blobs.findMissing(digests, call);
    try {
      await eventually('the folder is asked', () => stuck.length > 0);
      let isServed = false;
      void stat('/').then(() => (isServed = true));
      await eventually('another file is served', () => isServed);
    } finally {
      fs.stat = stat;
      syncBuiltinESMExports();
      const writer = openSync(fifo, 'r+');
      await Promise.all(stuck);
      closeSync(writer);
    }
    assert.deepEqual(await missing, digests);
  });

  it('asks in parallel, within its bound, on connections that it keeps', async () => {
    const sockets = new Set();
    const held = [];
    const { url } = await serve((request, response) => {
      sockets.add(request.socket);
      if (held.push(response) === 4)
        for (const each of held.splice(0)) each.setHeader('content-length', 0).end();
    });
    const digests = Array.from({ length: 40 }, (_, index) => digestOf(`${index}`));
    assert.deepEqual(await open({ url, maxCalls: { requests: 4 } }).blobs.findMissing(digests, call), []);
    assert.equal(sockets.size, 4);
  });

  it('resumes a download after a fault, a cut and a stall, from a server that ignores ranges', async () => {
    const bytes = noise(4, MIB);
    const answers = [
      (response) => response.writeHead(503).end(),
      (response) => response.write(bytes.subarray(0, 1000), () => response.destroy()),
      (response) => response.write(bytes.subarray(0, 5000)),
    ];
    const { url } = await serve((_, response) => (answers.shift() ?? (() => response.end(bytes)))(response));
    assert.ok((await open(url, {}, { stallMs: 500 }).read(digestOf(bytes))).equals(bytes));
  });

  it('speaks TLS with a client certificate, through a proxy', async function () {
    const authority = new TestAuthority();
    const { caFile: ca } = authority;
    const server = cleanup.add(await startNginx(this, { tls: { ...authority.issue('server'), caFile: ca } }));
    const proxy = cleanup.add(await startConnectProxy());
    const { certFile: cert, keyFile: key } = authority.issue('client');
    const store = open(
      { ...server.cluster(), tls: { ca, cert, key }, proxy: `127.0.0.1:${proxy.port}` },
      server.env,
    );
    await store.put(Buffer.from('secure'));
    assert.equal(String(await store.read(digestOf('secure'))), 'secure');
    assert.deepEqual(proxy.targets, [`127.0.0.1:${server.port}`]);
    await assert.rejects(open(server.cluster(), server.env).capabilities(call), /not trusted.*tls\.ca/);
  });

  it('goes offline with its server, as status and doctor tell, and comes back', async () => {
    const answer = (request, response) =>
      request.resume().on('end', () => response.writeHead(request.method === 'PUT' ? 201 : 404).end());
    const server = await serve(answer);
    const daemon = cleanup.add(await startDaemon({ config: { clusters: { '': server.url }, mount: false } }));
    const client = cleanup.add(connect(daemon.socketPath));
    const output = async (...args) => {
      const child = daemon.spawnClientd(args);
      await child.wait();
      return child.stdout;
    };
    assert.match(await output('doctor', '--config', daemon.configFile), /caches, and does not execute/);
    server.close();
    await client.findMissing([digestOf('a')]).catch(() => {});
    assert.match(await output('status'), /offline/);
    await serve(answer, server.port);
    await eventually('it is back', async () => !/offline/.test(await output('status')));
  });
});

/** "ranges", repeated for 2 MiB and 5 bytes, as bazel-remote's own code stores it. */
const FROM_BAZEL_REMOTE =
  'UCpNGDUAAAAFACAAAAAAAAEAABAABAAAAAAAAAA9AAAAAAAAAC0BAAAAAAAAHQIAAAAAAAAvAgAAAAAAACi1L/2kAAAQAHwAADByYW5nZXMBVAYDM/f/BFQAAAABVAAPM/3//39cAAAAAVQAETP9/wAAAVwAAAABVAARM/3//n8BXAAAAAFUABEz/f8BgAFcAAAAAVQAETP9/wGAAVwAAAABVAARM/3/AYABXAAAAAFUABEz/f8BgAFcAAAAAVQAETP9/wGAAVwAAAABVAARM/3/AYABXAAAAAFUABEz/f8BgAFcAAAAAVQAETP9/wGAAVwAAAABVAARM/3/AYABXAAAAAFUABEz/f8BgAFcAAAAAVQAETP9/wGAAV0AAAABVAARM/3/AYABKyV77Si1L/2kAAAQAHwAADBlc3JhbmcBVAYDM/f/BFQAAAABVAAPM/3//39cAAAAAVQAETP9/wAAAVwAAAABVAARM/3//n8BXAAAAAFUABEz/f8BgAFcAAAAAVQAETP9/wGAAVwAAAABVAARM/3/AYABXAAAAAFUABEz/f8BgAFcAAAAAVQAETP9/wGAAVwAAAABVAARM/3/AYABXAAAAAFUABEz/f8BgAFcAAAAAVQAETP9/wGAAVwAAAABVAARM/3/AYABXAAAAAFUABEz/f8BgAFcAAAAAVQAETP9/wGAAV0AAAABVAARM/3/AYAB9CEFfSi1L/0EACkAAG5nZXNyh0NG6w==';
