import assert from 'node:assert/strict';
import { join } from 'node:path';
import { systemClock } from '#clientd/base/clock.js';
import { createLog } from '#clientd/base/log.js';
import { Code } from '#clientd/base/status-error.js';
import { Cache } from '#clientd/cache/cache.js';
import { parseEndpoint } from '#clientd/config/endpoint.js';
import { GrpcServer } from '#clientd/grpc/grpc-server.js';
import { encode, re, unpack } from '#clientd/reapi/messages.js';
import { Execution } from '#clientd/reapi/methods.js';
import { Store } from '#clientd/store/store.js';
import { startCasd } from '../fixtures/casd.js';
import { connect } from '../fixtures/grpc-client.js';
import { temporaryDirectory } from '../fixtures/temporary.js';
import { requireTools } from '../fixtures/tools.js';

describe('the Execution service, in front of buildbox-casd', () => {
  const instance = 'farm';
  let casd, store, cache, server, client, socketPath;

  before(async function () {
    requireTools(this, 'buildbox-casd', 'bwrap');
    casd = await startCasd({ execution: true });
    const directory = temporaryDirectory('execution');
    const shared = { clock: systemClock, log: createLog('silent') };
    const clusters = [{ prefix: instance, url: casd.url, endpoint: parseEndpoint(casd.url, directory) }];
    store = await Store.open({ directory: join(directory, 'store'), maxSizeBytes: 2 ** 30, ...shared });
    cache = new Cache({ clusters, existenceForMs: 60_000, store, database: store.database, ...shared });
    server = new GrpcServer({ routes: cache, outputs: {}, log: shared.log });
    socketPath = join(directory, 'grpc');
    await server.listenOnSocket(socketPath);
    client = connect(socketPath);
  });

  after(async () => {
    client?.close();
    for (const part of [server, cache, store]) await part?.close();
    await casd?.stop();
  });

  async function requestFor(script) {
    const put = async (type, fields) => (await client.put(encode(type, fields), { instance })).toMessage();
    const commandDigest = await put(re.Command, { arguments: ['/bin/sh', '-c', script] });
    const inputRootDigest = await put(re.Directory, {});
    return { instanceName: instance, actionDigest: await put(re.Action, { commandDigest, inputRootDigest }) };
  }

  const exitCodeOf = (operations) => unpack(re.ExecuteResponse, operations.at(-1).response).result.exitCode;

  it('runs an action', async () => {
    assert.equal(exitCodeOf(await client.collect(Execution.execute, await requestFor('exit 3'))), 3);
  });

  it('lets a second caller wait for a running action', async () => {
    const first = client.serverStream(Execution.execute, await requestFor('/bin/sleep 2; exit 4'));
    const { name } = (await first.next()).value;
    assert.equal(exitCodeOf(await client.collect(Execution.waitExecution, { name })), 4);
    await first.return();
  });

  it('does not find an operation that it never named', async () => {
    await assert.rejects(client.collect(Execution.waitExecution, { name: 'odd' }), { code: Code.NOT_FOUND });
  });

  it('routes by :authority for a client that believes it calls the cluster', async () => {
    const request = { ...(await requestFor('exit 5')), instanceName: '' };
    const proxied = connect(socketPath, { 'grpc.default_authority': casd.address });
    try {
      assert.equal(exitCodeOf(await proxied.collect(Execution.execute, request)), 5);
    } finally {
      proxied.close();
    }
  });
});
