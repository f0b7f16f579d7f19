import assert from 'node:assert/strict';
import { randomUUID } from 'node:crypto';
import { setTimeout } from 'node:timers/promises';
import { Code } from '#clientd/base/status-error.js';
import { Admin } from '#clientd/reapi/admin-methods.js';
import { encode, re, rpc, unpack } from '#clientd/reapi/messages.js';
import { ActionCache, Capabilities, Execution, Operations } from '#clientd/reapi/methods.js';
import { putAction } from '../fixtures/actions.js';
import { digestOf, encodeFolder } from '../fixtures/blobs.js';
import { startDaemon } from '../fixtures/daemon.js';
import { connect } from '../fixtures/grpc-client.js';
import { eventually } from '../fixtures/mounted-daemon.js';

const Stage = re.ExecutionStage.Value;
const RANDOM = 'cat /proc/sys/kernel/random/uuid';

describe('the executor of local routes', function () {
  let daemon, client;

  before(async () => {
    daemon = await startDaemon({ config: { execution: { jobs: 1 } } });
    client = connect(daemon.socketPath);
  });
  after(async () => {
    client?.close();
    await daemon?.close();
  });

  async function prepare(script, fields = {}) {
    const command = {
      arguments: ['/bin/sh', '-c', script, randomUUID()],
      environmentVariables: [{ name: 'PATH', value: '/usr/bin:/bin' }],
    };
    const { action } = await putAction(client, { command, ...fields });
    return { actionDigest: action.toMessage(), inlineStdout: true };
  }
  const responseOf = (operation) => unpack(re.ExecuteResponse, operation.response);
  const stageOf = (operation) => unpack(re.ExecuteOperationMetadata, operation.metadata).stage;
  const execute = async (request) => responseOf((await client.collect(Execution.execute, request)).at(-1));
  const outputOf = ({ result }) => String(result.stdoutRaw);
  const state = async () => (await client.unary(Admin.getStatus, {})).executor;
  const reaches = (running, queued) =>
    eventually(`${running} run and ${queued} wait`, async () => {
      const now = await state();
      return now.running === running && now.queued === queued;
    });

  async function start(request, invocation = '') {
    const metadata = encode(re.RequestMetadata, { toolInvocationId: invocation });
    const headers = { 'build.bazel.remote.execution.v2.requestmetadata-bin': metadata };
    const stream = client.serverStream(Execution.execute, request, { headers });
    let last = (await stream.next()).value;
    const { name } = last;
    const stages = [stageOf(last)];
    async function response() {
      for await (last of stream) stages.push(stageOf(last));
      return responseOf(last);
    }
    const cancel = () => client.unary(Operations.cancelOperation, { name });
    return { name, stages, response, cancel, leave: () => stream.return() };
  }
  async function occupySlot() {
    const blocker = await start(await prepare('sleep 600'));
    await reaches(1, 0);
    return blocker;
  }

  it('is announced for each local name', async () => {
    for (const instanceName of ['', 'local', 'local/x']) {
      const { executionCapabilities } = await client.unary(Capabilities.getCapabilities, { instanceName });
      assert.equal(executionCapabilities.execEnabled, true);
    }
  });

  it('reports each stage, and shows in status', async () => {
    const blocker = await occupySlot();
    const waiting = await start(await prepare('echo hi'));
    await reaches(1, 1);
    const status = daemon.spawnClientd(['status']);
    await status.until('the status', ({ stdout }) => /1 slot, 1 running, 1 queued; \w*confined/.test(stdout));
    await blocker.cancel();
    const response = await waiting.response();
    assert.equal(outputOf(response), 'hi\n');
    assert.ok(response.result.executionMetadata.queuedTimestamp.seconds > 0);
    assert.deepEqual(waiting.stages, [Stage.QUEUED, Stage.EXECUTING, Stage.COMPLETED]);
    assert.equal((await blocker.response()).status.code, Code.CANCELLED);
  });

  it('caches a result for its instance, and replaces it on skip_cache_lookup', async () => {
    const request = await prepare(RANDOM);
    const first = await execute(request);
    const hit = await execute(request);
    assert.deepEqual([first.cachedResult, hit.cachedResult, outputOf(hit)], [false, true, outputOf(first)]);
    assert.equal((await execute({ ...request, instanceName: 'local/x' })).cachedResult, false);
    const again = await execute({ ...request, skipCacheLookup: true });
    assert.notEqual(outputOf(again), outputOf(first));
    assert.equal(outputOf(await execute(request)), outputOf(again));
  });

  it('caches no failure, no timeout and nothing marked do_not_cache', async () => {
    const cases = [
      [await prepare('exit 3'), ({ result }) => result.exitCode === 3],
      [await prepare('true', { doNotCache: true }), ({ status }) => !status?.code],
      [
        await prepare('sleep 600', { timeout: { nanos: 1e8 } }),
        ({ status }) => status.code === Code.DEADLINE_EXCEEDED,
      ],
    ];
    for (const [request, isExpected] of cases) {
      assert.ok(isExpected(await execute(request)));
      await assert.rejects(client.unary(ActionCache.getActionResult, request), { code: Code.NOT_FOUND });
    }
  });

  it('runs equal actions once, unless do_not_cache, and a cancel ends only its own operation', async () => {
    const blocker = await occupySlot();
    const [shared, apart] = [await prepare(RANDOM), await prepare(RANDOM, { doNotCache: true })];
    const quitter = await start(shared);
    const all = await Promise.all([shared, shared, apart, apart].map((request) => start(request)));
    await reaches(1, 3);
    await quitter.cancel();
    await blocker.cancel();
    const [a, b, c, d] = await Promise.all(all.map(async (each) => outputOf(await each.response())));
    assert.equal(a, b);
    assert.notEqual(c, d);
    assert.equal((await quitter.response()).status.code, Code.CANCELLED);
  });

  it('goes by priority, then by turns between invocations', async () => {
    const blocker = await occupySlot();
    const started = new Map();
    const priorities = { late: 5, a1: 0, a2: 0, a3: 0, b1: 0, b2: 0, urgent: -1, hastened: 9 };
    let request;
    for (const [name, priority] of Object.entries(priorities)) {
      request = { ...(await prepare('date +%s%N')), executionPolicy: { priority } };
      started.set(name, await start(request, name[0]));
      await reaches(1, started.size);
    }
    const joined = await start({ ...request, executionPolicy: { priority: -2 } });
    await blocker.cancel();
    await joined.response();
    const times = new Map();
    for (const [name, each] of started) times.set(name, BigInt(outputOf(await each.response())));
    const order = [...times.keys()].sort((a, b) => Number(times.get(a) - times.get(b)));
    assert.deepEqual(order, ['hastened', 'urgent', 'a1', 'b1', 'a2', 'b2', 'a3', 'late']);
  });

  it('lets a client rejoin, and cancels an action that nobody waits for', async () => {
    const { name, leave } = await occupySlot();
    await leave();
    const rejoined = client.serverStream(Execution.waitExecution, { name });
    await rejoined.next();
    await setTimeout(3500);
    assert.equal(stageOf(await client.unary(Operations.getOperation, { name })), Stage.EXECUTING);
    await rejoined.return();
    await reaches(0, 0);
    const [operation] = await client.collect(Execution.waitExecution, { name });
    assert.equal(responseOf(operation).status.code, Code.CANCELLED);
  });

  it('waits for, lists and deletes operations', async () => {
    const instanceName = 'local/listed';
    const done = await start({ ...(await prepare('true')), instanceName });
    assert.equal((await client.unary(Operations.waitOperation, { name: done.name })).done, true);
    const { name, cancel } = await start({ ...(await prepare('sleep 600')), instanceName });
    const timeout = { nanos: 1e7 };
    assert.equal((await client.unary(Operations.waitOperation, { name, timeout })).done, false);

    const list = (pageToken) =>
      client.unary(Operations.listOperations, { name: instanceName, pageSize: 1, pageToken });
    const first = await list('');
    const second = await list(first.nextPageToken);
    const names = [...first.operations, ...second.operations].map((operation) => operation.name);
    assert.deepEqual([names, second.nextPageToken], [[done.name, name].sort(), '']);

    await cancel();
    await client.unary(Operations.deleteOperation, { name });
    await assert.rejects(client.collect(Execution.waitExecution, { name }), { code: Code.NOT_FOUND });
  });

  it('names each missing blob, and runs once they are there', async () => {
    const { root, blobs } = encodeFolder({ a: randomUUID(), sub: { b: randomUUID() } });
    const [a, b, sub, rootBytes] = blobs;
    const command = encode(re.Command, { arguments: ['/bin/cat', 'a', 'sub/b'] });
    const digests = { commandDigest: digestOf(command).toMessage(), inputRootDigest: root.toMessage() };
    const action = encode(re.Action, digests);
    const request = { actionDigest: digestOf(action).toMessage(), inlineStdout: true };
    for (const missing of [[action], [command, rootBytes], [a, sub], [b]]) {
      const { status } = await execute(request);
      assert.equal(status.code, Code.FAILED_PRECONDITION);
      const { violations } = unpack(rpc.PreconditionFailure, status.details[0]);
      assert.deepEqual(
        violations.map(({ type, subject }) => `${type} ${subject}`).sort(),
        missing.map((bytes) => `MISSING blobs/${digestOf(bytes)}`).sort(),
      );
      for (const bytes of missing) await client.put(bytes);
    }
    assert.equal(outputOf(await execute(request)), `${a}${b}`);
  });

  it('refuses a platform property by name', async () => {
    const platform = { properties: [{ name: 'container-image', value: 'docker://x' }] };
    const { status } = await execute(await prepare('true', { platform }));
    assert.equal(status.code, Code.FAILED_PRECONDITION);
    assert.match(status.message, /container-image/);
  });

  it('stops with an action running, and then tells its client to execute again', async () => {
    const { name, leave } = await occupySlot();
    assert.equal((await daemon.stop()).code, 0);
    await leave();
    client.close();
    await daemon.start();
    client = connect(daemon.socketPath);
    await assert.rejects(client.collect(Execution.waitExecution, { name }), { code: Code.NOT_FOUND });
  });
});
