import assert from 'node:assert/strict';
import { once } from 'node:events';
import { existsSync, readdirSync } from 'node:fs';
import { request } from 'node:http';
import { connect as dial } from 'node:net';
import { join } from 'node:path';
import { buffer, text } from 'node:stream/consumers';
import { Code } from '#clientd/base/status-error.js';
import { decode, encode, re } from '#clientd/reapi/messages.js';
import { ActionCache } from '#clientd/reapi/methods.js';
import { Zstd } from '#clientd/reapi/zstd.js';
import { digestOf, noise, putFolder } from '../fixtures/blobs.js';
import { startCasd } from '../fixtures/casd.js';
import { Cleanup } from '../fixtures/cleanup.js';
import { startDaemon } from '../fixtures/daemon.js';
import { FaultyCluster } from '../fixtures/faulty-cluster.js';
import { connect } from '../fixtures/grpc-client.js';
import { removeTemporary, temporaryDirectory } from '../fixtures/temporary.js';
import { requireTools } from '../fixtures/tools.js';

const MIB = 1024 * 1024;
const CHUNKED = { 'transfer-encoding': 'chunked' };
const cas = (bytes) => `/cas/${digestOf(bytes).hash}`;
const ac = (action) => `/ac/${digestOf(action).hash}`;
const resultOf = (content) => ({ outputFiles: [{ path: 'out', digest: digestOf(content).toMessage() }] });

describe('the HTTP cache', () => {
  const cleanup = new Cleanup();
  let daemon, url, grpc, cluster, upstream, folder;

  function send(method, path, body, headers = {}) {
    return new Promise((resolve, reject) => {
      const answered = (response) =>
        buffer(response).then(
          (bytes) => resolve({ status: response.statusCode, headers: response.headers, bytes }),
          reject,
        );
      request(url, { method, path, headers }, answered).on('error', reject).end(body);
    });
  }

  async function expect(status, cause, ...args) {
    const answer = await send(...args);
    assert.equal(answer.status, status, `${args[0]} ${args[1]}: ${answer.bytes.subarray(0, 300)}`);
    if (cause) assert.match(answer.bytes.toString(), cause);
    return answer;
  }
  const put = (...args) => expect(200, undefined, 'PUT', ...args);
  const get = async (path, headers) => (await expect(200, undefined, 'GET', path, undefined, headers)).bytes;
  const miss = (path) => expect(404, undefined, 'GET', path);

  before(async function () {
    requireTools(this, 'buildbox-casd');
    const casd = await startCasd();
    cleanup.add({ close: () => casd.stop() });
    upstream = cleanup.add(connect(casd.address));
    cluster = cleanup.add(await FaultyCluster.start(casd.url));
    folder = temporaryDirectory('bucket');
    cleanup.add({ close: () => removeTemporary(folder) });
    const config = {
      mount: false,
      http: { listen: 0 },
      cache: { maxSize: '32MiB' },
      clusters: { far: cluster.url, folder: `file://${folder}` },
    };
    daemon = cleanup.add(await startDaemon({ config }));
    url = /HTTP +(http:\S+)/.exec(daemon.child.stdout)[1];
    grpc = cleanup.add(connect(daemon.socketPath));
  });
  afterEach(() => cluster.heal());
  after(() => cleanup.run());

  it('shares blobs with gRPC, with or without a Content-Length', async () => {
    for (const sizeBytes of [0, 100, 3 * MIB]) {
      const [plain, chunked, theirs] = ['a', 'b', 'c'].map((seed) => noise(seed, sizeBytes));
      await put(cas(plain), plain);
      await put(cas(chunked), chunked, CHUNKED);
      await grpc.put(theirs);
      for (const bytes of [plain, chunked]) assert.deepEqual(await grpc.read(digestOf(bytes)), bytes);
      assert.deepEqual(await get(`/local/x${cas(theirs)}`), theirs);
      assert.equal((await send('HEAD', cas(theirs))).headers['content-length'], String(sizeBytes));
    }
    await miss(cas('absent'));
    await expect(404, undefined, 'HEAD', cas('absent'));
  });

  it('ends the pipelined requests of a client that has left', async () => {
    await put('/pipelined', noise('pipelined', 100_000));
    // More in all than the server has places for.
    for (let round = 0; round < 12; round++) {
      const socket = dial(Number(new URL(url).port), '127.0.0.1');
      socket.write('GET /pipelined HTTP/1.1\r\nHost: localhost\r\n\r\n'.repeat(300));
      await once(socket, 'readable');
      await once(socket.destroy(), 'close');
      await get('/status');
    }
    await Promise.all(Array.from({ length: 100 }, () => get('/pipelined')));
  });

  it('takes and gives zstd', async () => {
    const zstd = Zstd.available();
    const bytes = Buffer.alloc(2 * MIB, 'squeeze');
    const packed = await zstd.shrink(bytes);
    const headers = (size) => ({ 'content-encoding': 'zstd', 'x-digest-sizebytes': size });
    await expect(400, /needs the header/, 'PUT', cas(bytes), packed, { 'content-encoding': 'zstd' });
    await expect(400, /zstd/, 'PUT', cas(bytes), packed, headers(1000));
    await miss(cas(bytes));
    await put(cas(bytes), packed, headers(bytes.length));
    const sent = await get(cas(bytes), { 'accept-encoding': 'gzip, zstd' });
    assert.ok(sent.length < 10_000);
    assert.deepEqual(await zstd.expand(sent, bytes.length), bytes);
    assert.deepEqual(await get(cas(bytes), { 'accept-encoding': 'zstd;q=0' }), bytes);
  });

  it('refuses a wrong hash, even of a blob that it has', async () => {
    for (const prefix of ['', '/far']) {
      for (const sizeBytes of [0, 10, 2 * MIB]) {
        const right = noise(`right${prefix}`, sizeBytes || 1);
        const args = ['PUT', prefix + cas(right), noise('wrong', sizeBytes)];
        await expect(400, /have the hash/, ...args);
        await miss(prefix + cas(right));
        await put(prefix + cas(right), right);
        await expect(400, /have the hash/, ...args);
        assert.deepEqual(await get(prefix + cas(right)), right);
      }
    }
  });

  it('answers a short body with 400, and stores nothing', async () => {
    const bytes = noise('short', MIB);
    for (const path of [cas(bytes), '/short-entry']) {
      const { port, host } = new URL(url);
      const socket = dial(port, '127.0.0.1');
      const head = [
        `PUT ${path} HTTP/1.1`,
        `Host: ${host}`,
        `Content-Length: ${MIB}`,
        'Expect: 100-continue',
      ];
      socket.write(`${head.join('\r\n')}\r\n\r\n`);
      // Until then the daemon may still be asking whose connection this is, which a closed one cannot tell.
      await once(socket, 'readable');
      socket.end(bytes.subarray(0, MIB / 2));
      assert.match(await text(socket), /HTTP\/1.1 400 .*before its body was whole/s);
      await miss(path);
    }
  });

  it('names what is wrong with a path or method', async () => {
    await expect(400, /is not a hash/, 'GET', '/cas/ABC');
    await expect(400, /not a valid path/, 'GET', '/%zz');
    await expect(400, /not a valid path/, 'PUT', '/a/../b', 'x');
    await expect(400, /matches no route/, 'GET', `/nowhere${cas('x')}`);
    await expect(405, /GET, HEAD, PUT/, 'DELETE', cas('x'));
    await expect(405, /GET, HEAD/, 'PUT', '/metrics', 'x');
  });

  it('serves a result only while its blobs are there, to gRPC and as JSON too', async () => {
    await put(ac('one'), encode(re.ActionResult, resultOf('output')));
    await miss(ac('one'));
    await put(cas('output'), 'output');
    const json = await get(ac('one'), { accept: 'application/json' });
    assert.equal(JSON.parse(json).outputFiles[0].digest.sizeBytes, '6');
    await miss(`/local/other${ac('one')}`);

    await put(ac('two'), json, { 'content-type': 'application/json' });
    const found = await grpc.unary(ActionCache.getActionResult, {
      actionDigest: digestOf('two').toMessage(),
    });
    assert.equal(found.outputFiles[0].path, 'out');
    const update = { actionDigest: digestOf('three').toMessage(), actionResult: { exitCode: 3 } };
    await grpc.unary(ActionCache.updateActionResult, update);
    assert.equal(decode(re.ActionResult, await get(ac('three'))).exitCode, 3);
  });

  it('refuses an invalid result', async () => {
    const refuse = (cause, ...args) => expect(400, cause, 'PUT', ac('bad'), ...args);
    await refuse(/not a valid .*ActionResult/, 'not a message');
    await refuse(/in JSON/, '{"outputFiles": 1}', { 'content-type': 'application/json' });
    await refuse(/digest is missing/, encode(re.ActionResult, { outputFiles: [{ path: 'a' }] }));
    await refuse(/empty or absolute/, encode(re.ActionResult, { outputFiles: [{ path: '/a' }] }));
    await miss(ac('bad'));
  });

  it("learns a cluster's sizes from a result that it served", async () => {
    const { tree } = await putFolder(upstream, { inner: 'in a tree' });
    await upstream.put('far output');
    const actionResult = {
      ...resultOf('far output'),
      outputDirectories: [{ path: 'dir', treeDigest: tree.toMessage() }],
    };
    const actionDigest = digestOf('far action').toMessage();
    await upstream.unary(ActionCache.updateActionResult, { actionDigest, actionResult });
    await miss(`/far${cas('far output')}`);
    await miss(`/far${ac('far action')}`);
    await put(`/far${cas('far action')}`, 'far action');
    await get(`/far${ac('far action')}`);
    for (const content of ['far output', 'in a tree']) {
      assert.equal(String(await get(`/far${cas(content)}`)), content);
    }
  });

  it("sends a result to the cluster if it knows the action's size, and else keeps it", async () => {
    await put(`/far${cas('sized')}`, 'sized');
    cluster.resetCounts();
    for (const action of ['sized', 'unsized']) {
      await put(`/far${ac(action)}`, encode(re.ActionResult, resultOf('sized')), {
        authorization: 'Bearer x',
      });
      await get(`/far${ac(action)}`);
    }
    await upstream.unary(ActionCache.getActionResult, { actionDigest: digestOf('sized').toMessage() });
    assert.equal(cluster.calls('updateActionResult'), 1);
    assert.ok(cluster.log.every(({ metadata }) => metadata.get('authorization').length === 0));
  });

  it('asks a store of objects, which needs no sizes', async () => {
    const config = { mount: false, http: { listen: 0 }, clusters: { '': `file://${folder}` } };
    const other = cleanup.add(await startDaemon({ config }));
    const otherUrl = /HTTP +(http:\S+)/.exec(other.child.stdout)[1];
    const fill = async (path, body) => assert.ok((await fetch(otherUrl + path, { method: 'PUT', body })).ok);
    await fill(cas('in a folder'), 'in a folder');
    await fill(ac('elsewhere'), encode(re.ActionResult, resultOf('in a folder')));
    assert.equal(String(await get(`/folder${cas('in a folder')}`)), 'in a folder');
    await get(`/folder${ac('elsewhere')}`);
    await miss(`/folder${cas('in no folder')}`);
  });

  it('keeps opaque entries apart from results and clusters, and across a restart', async () => {
    const key = digestOf('key').hash;
    const paths = [
      `/ac/${'v'.repeat(31)}`,
      `/ac/${key.slice(0, 40)}${key.slice(0, 24)}`,
      `/far/a/b/c/${key}`,
      `/gradle/${key.slice(0, 32)}`,
    ];
    cluster.resetCounts();
    for (const [index, path] of paths.entries()) {
      await miss(path);
      await put(path, 'old');
      await put(path, noise(path, index * 300_000));
    }
    assert.equal(cluster.calls(), 0);
    await daemon.restart();
    url = /HTTP +(http:\S+)/.exec(daemon.child.stdout)[1];
    for (const [index, path] of paths.entries()) {
      assert.deepEqual(await get(path), noise(path, index * 300_000));
      await expect(200, undefined, 'DELETE', path);
      await miss(path);
    }
    await expect(207, /<D:collection\/>.*getlastmodified/s, 'PROPFIND', '/a/b/c/');
    await expect(201, undefined, 'MKCOL', '/a/b/c/');
  });

  it('evicts entries, and answers 507 to what can never fit', async () => {
    for (let index = 0; index < 12; index++) await put(`/fill/${index}`, noise(index, 4 * MIB));
    await miss('/fill/0');
    await get('/fill/11');
    const huge = Buffer.alloc(33 * MIB);
    await expect(507, /maxSize/, 'PUT', cas(huge), huge);
    await expect(507, /maxSize/, 'PUT', '/huge', huge);
    const gradle = { 'content-type': 'application/vnd.gradle.build-cache-artifact.v2' };
    await expect(413, /maxSize/, 'PUT', '/huge', huge, gradle);
    const spool = join(daemon.cacheDirectory, 'spool');
    assert.deepEqual(existsSync(spool) ? readdirSync(spool) : [], []);
    const status = JSON.parse(await get('/status'));
    assert.equal(status.MaxSize, 32 * MIB);
    assert.ok(status.CurrSize > 0 && status.CurrSize <= status.MaxSize);
  });

  it('shows its URL in the status', async () => {
    const child = daemon.spawnClientd(['status', '--json']);
    await child.until('the status', ({ stdout }) => stdout.includes(`"${url}"`));
    await child.stop();
  });

  it("reports a cluster's failure as a 5xx with its cause", async () => {
    await put(`/far${cas('asked')}`, 'asked');
    cluster.inject('getActionResult', { code: Code.PERMISSION_DENIED, message: 'not for you' });
    await expect(502, /"far".*not for you/, 'GET', `/far${ac('asked')}`);
    cluster.goDown();
    await expect(503, /"far"/, 'GET', `/far${ac('asked')}`);
  });
});
