import assert from 'node:assert/strict';
import { randomUUID } from 'node:crypto';
import { Code } from '#clientd/base/status-error.js';
import {
  parseOperationName,
  parseStreamName,
  routeKey,
  routedOperationName,
  routedStreamName,
} from '#clientd/cache/route-address.js';
import { decode, encode, longrunning, pack, protobuf, re, unpack } from '#clientd/reapi/messages.js';
import { ActionCache, ContentAddressableStorage, Execution, Operations } from '#clientd/reapi/methods.js';
import { parseReadName } from '#clientd/reapi/resource-name.js';
import { startCasd } from '../fixtures/casd.js';
import { startDaemon } from '../fixtures/daemon.js';
import { FaultyCluster } from '../fixtures/faulty-cluster.js';
import { connect } from '../fixtures/grpc-client.js';
import { requireTools } from '../fixtures/tools.js';

const UNKNOWN_FIELD = Buffer.from([0xf8, 0x06, 0x2a]);
const withUnknown = (type, fields) => decode(type, Buffer.concat([encode(type, fields), UNKNOWN_FIELD]));
const assertUnknown = (type, message) => assert.deepEqual(encode(type, message).subarray(-3), UNKNOWN_FIELD);

describe('operations, through the daemon to buildbox-casd', () => {
  const instance = 'farm';
  const address = { cluster: instance, instance: '' };
  const name = routedOperationName(routeKey(address), 'op');
  let casd, cluster, daemon, client;

  before(async function () {
    requireTools(this, 'buildbox-casd', 'bwrap');
    casd = await startCasd({ execution: true });
    cluster = await FaultyCluster.start(casd.url);
    daemon = await startDaemon({
      config: { mount: false, clusters: { farm: cluster.url, direct: casd.url } },
    });
    client = connect(daemon.socketPath);
  });
  afterEach(() => {
    cluster?.heal();
    cluster?.resetCounts();
  });
  after(async () => {
    client?.close();
    await daemon?.close();
    cluster?.close();
    await casd?.stop();
  });

  async function crash() {
    client.close();
    await daemon.kill();
    await daemon.start();
    client = connect(daemon.socketPath);
  }

  async function requestFor(script, { on = instance, input } = {}) {
    const put = async (bytes) => (await client.put(bytes, { instance: on })).toMessage();
    const files = [{ name: 'in', digest: input ?? (await put(randomUUID())) }];
    const directories = [{ name: 'sub', digest: await put(encode(re.Directory, { files })) }];
    const inputRootDigest = await put(encode(re.Directory, { directories }));
    const commandDigest = await put(encode(re.Command, { arguments: ['/bin/sh', '-c', script] }));
    return {
      instanceName: on,
      actionDigest: await put(encode(re.Action, { commandDigest, inputRootDigest })),
    };
  }

  const responseOf = (operation) => unpack(re.ExecuteResponse, operation.response);

  it('are got, awaited and cancelled after kill -9', async () => {
    // This server may drop an operation that nobody watches, so each has a watcher that outlives the daemon.
    const watcher = connect(casd.address);
    const start = async (script) => {
      const { name } = (await client.serverStream(Execution.execute, await requestFor(script)).next()).value;
      watcher
        .collect(Execution.waitExecution, { name: parseOperationName(name).upstreamName })
        .catch(() => {});
      return { name };
    };
    try {
      const [long, short] = [await start('/bin/sleep 8'), await start('/bin/sleep 8; exit 4')];
      await crash();
      assert.equal((await client.unary(Operations.getOperation, short)).name, short.name);
      const pending = await client.unary(Operations.waitOperation, { ...long, timeout: { nanos: 1e8 } });
      assert.equal(pending.done, false);
      await client.unary(Operations.cancelOperation, long);
      const [watched, awaited] = await Promise.all([
        client.collect(Execution.waitExecution, short),
        client.unary(Operations.waitOperation, short),
      ]);
      for (const operation of [watched.at(-1), awaited])
        assert.equal(responseOf(operation).result.exitCode, 4);
    } finally {
      watcher.close();
    }
  });

  it('hide from the client that the cluster was emptied, after kill -9 too', async () => {
    const request = await requestFor('test -s sub/in && echo fine', { on: 'direct' });
    await crash();
    await casd.restart();
    const operations = await client.collect(Execution.execute, { ...request, inlineStdout: true });
    assert.equal(operations.filter(({ done }) => done).length, 1);
    assert.equal(Buffer.from(responseOf(operations.at(-1)).result.stdoutRaw).toString(), 'fine\n');
  });

  it('run only once when an input is not ours to put back', async () => {
    const input = (await client.put(randomUUID(), { instance: 'local' })).toMessage();
    const request = await requestFor('true', { input });
    const { code } = await client.collect(Execution.execute, request).then(
      (operations) => responseOf(operations.at(-1)).status,
      (error) => error,
    );
    assert.ok([Code.FAILED_PRECONDITION, Code.INTERNAL].includes(code), `failed with code ${code}`);
    assert.equal(cluster.calls('execute'), 1);
  });

  it('are got by WaitExecution from a cluster without the Operations service', async () => {
    cluster.inject('getOperation', { code: Code.UNIMPLEMENTED });
    cluster.inject('waitExecution', { answer: { name: 'op', done: true } });
    assert.equal((await client.unary(Operations.getOperation, { name })).done, true);
  });

  it('are listed by instance, under routed names', async () => {
    cluster.inject('listOperations', { answer: { operations: [{ name: 'op' }] } });
    const { operations } = await client.unary(Operations.listOperations, { name: 'farm/sub/operations' });
    assert.equal(cluster.log.at(-1).request.name, 'sub/operations');
    assert.equal(operations[0].name, routedOperationName(routeKey({ ...address, instance: 'sub' }), 'op'));
  });

  it('are none on a local route, and not found under a foreign name', async () => {
    assert.deepEqual(
      (await client.unary(Operations.listOperations, { name: 'local/operations' })).operations,
      [],
    );
    await assert.rejects(client.unary(Operations.cancelOperation, { name: 'op' }), { code: Code.NOT_FOUND });
  });

  it('name log streams that lead back to the cluster and are no blob', async () => {
    const upstreamName = `blobs/${'a'.repeat(64)}/1`;
    const fields = withUnknown(re.ExecuteOperationMetadata, { stdoutStreamName: upstreamName });
    cluster.inject('waitExecution', {
      answer: { name: 'op', metadata: pack(re.ExecuteOperationMetadata, fields) },
    });
    const [operation] = await client.collect(Execution.waitExecution, { name });
    const metadata = unpack(re.ExecuteOperationMetadata, operation.metadata);
    assertUnknown(re.ExecuteOperationMetadata, metadata);
    assert.equal(metadata.stdoutStreamName, routedStreamName(routeKey(address), upstreamName));
    assert.equal(metadata.stderrStreamName, '');
    assert.deepEqual(parseStreamName(metadata.stdoutStreamName), { address, upstreamName });
    assert.throws(() => parseReadName(metadata.stdoutStreamName));
    assert.equal(parseStreamName(`${metadata.stdoutStreamName}/${upstreamName}`), undefined);
  });

  const { Operation } = longrunning;
  const onAction = (digit) => ({
    instanceName: instance,
    actionDigest: { hash: digit.repeat(64), sizeBytes: 1 },
  });
  for (const [key, requestType, fields, responseType] of [
    ['execute', re.ExecuteRequest, onAction('a'), Operation],
    ['waitExecution', re.WaitExecutionRequest, { name }, Operation],
    ['getOperation', longrunning.GetOperationRequest, { name }, Operation],
    ['waitOperation', longrunning.WaitOperationRequest, { name }, Operation],
    ['cancelOperation', longrunning.CancelOperationRequest, { name }, protobuf.Empty],
    ['deleteOperation', longrunning.DeleteOperationRequest, { name }, protobuf.Empty],
    [
      'listOperations',
      longrunning.ListOperationsRequest,
      { name: instance },
      longrunning.ListOperationsResponse,
    ],
    ['getActionResult', re.GetActionResultRequest, onAction('b'), re.ActionResult],
    [
      'updateActionResult',
      re.UpdateActionResultRequest,
      { ...onAction('c'), actionResult: {} },
      re.ActionResult,
    ],
  ]) {
    it(`${key} passes error details and unknown fields`, async () => {
      const method = { ...Execution, ...Operations, ...ActionCache }[key];
      const details = [{ type_url: 'example.com/Odd', value: Buffer.from('odd') }];
      cluster.inject(key, { code: Code.OUT_OF_RANGE, details, times: 1 });
      cluster.inject(key, { answer: withUnknown(responseType, {}) });
      const send = () => client.collect(method, withUnknown(requestType, fields));
      const error = await send().catch((error) => error);
      assert.deepEqual(
        error.details.map((detail) => ({ ...detail })),
        details,
      );
      assertUnknown(responseType, (await send())[0]);
      assertUnknown(requestType, cluster.log.findLast((entry) => entry.method === key).request);
    });
  }

  it('GetTree gives a Directory byte for byte', async () => {
    const bytes = Buffer.concat([
      UNKNOWN_FIELD,
      encode(re.Directory, { symlinks: [{ name: 'a', target: 'b' }] }),
    ]);
    const rootDigest = (await client.put(bytes, { instance })).toMessage();
    const raw = { ...ContentAddressableStorage.getTree, responseDeserialize: (response) => response };
    const responses = await client.collect(raw, { instanceName: instance, rootDigest });
    assert.deepEqual(responses, [Buffer.concat([Buffer.of(0x0a, bytes.length), bytes])]);
  });
});
