import assert from 'node:assert/strict';
import { randomUUID } from 'node:crypto';
import { History } from '#clientd/reapi/history-methods.js';
import { admin } from '#clientd/reapi/messages.js';
import { Execution } from '#clientd/reapi/methods.js';
import { REQUEST_METADATA } from '#clientd/reapi/request-metadata.js';
import { putAction } from '../fixtures/actions.js';
import { digestOf, noise } from '../fixtures/blobs.js';
import { startCasd } from '../fixtures/casd.js';
import { Cleanup } from '../fixtures/cleanup.js';
import { startDaemon } from '../fixtures/daemon.js';
import { connect } from '../fixtures/grpc-client.js';
import { OutputClient } from '../fixtures/output-client.js';
import { requireFuse, requireTools } from '../fixtures/tools.js';
import { Invocation } from './history-client.js';

const { Outcome, Presence } = admin.ActionRun;

describe('the history, at the socket', function () {
  const suite = new Cleanup();
  let daemon, client, direct;

  const invoke = (instance = 'local', id = randomUUID()) => new Invocation(client, id, instance);
  const listIds = async () => (await client.unary(History.listBuilds, {})).builds.map(({ id }) => id);
  const putScript = async (script, options) =>
    (await putAction(client, { command: { arguments: ['/bin/sh', '-c', script] } }, options)).action;
  const resultOf = (...digests) => ({
    outputFiles: digests.map((digest, index) => ({ path: `out${index}`, digest: digest.toMessage() })),
  });

  before(async function () {
    requireTools(this, 'buildbox-casd');
    requireFuse(this);
    const casd = suite.add(await startCasd());
    direct = suite.add(connect(casd.address));
    daemon = suite.add(await startDaemon({ config: { clusters: { main: casd.url } } }));
    client = suite.add(connect(daemon.socketPath));
  });
  after(() => suite.run());

  it('makes one run of a look-up and an upload, and a hit in the next build', async () => {
    const [first, second, action] = [invoke(), invoke(), digestOf('uploaded')];
    await first.lookUp(action, '//:a');
    await first.update(action, resultOf(await client.put('output', first.options())), '//:a');
    await first.lookUp(action, '//:a');
    await second.lookUp(action, '//:a');

    const [ran, hit] = [await first.recorded(), await second.recorded()];
    assert.deepEqual([ran.build.hits, ran.build.misses, ran.build.writtenBytes], [0, 1, 6]);
    assert.deepEqual([hit.build.hits, hit.build.misses, hit.build.savedBytes], [1, 0, 0]);
    assert.deepEqual(
      [...ran.actions, ...hit.actions].map((run) => [run.outcome, run.target, run.mnemonic, run.outputBytes]),
      [
        [Outcome.UPLOADED, '//:a', 'Genrule', 6],
        [Outcome.HIT, '//:a', 'Genrule', 6],
      ],
    );
    assert.equal(ran.actions[0].outputsFingerprint.length, 8);
    assert.deepEqual(ran.actions[0].outputsFingerprint, hit.actions[0].outputsFingerprint);
  });

  it('follows an execution into the WaitExecution that sees it end', async () => {
    const build = invoke();
    const action = await putScript('sleep 0.3; exit 7', build.options());
    const request = { instanceName: 'local', actionDigest: action.toMessage() };
    const operations = client.serverStream(Execution.execute, request, build.options('//:slow'));
    const { name } = (await operations.next()).value;
    await operations.return();
    await client.collect(Execution.waitExecution, { name }, build.options('//:slow'));

    const { build: totals, actions } = await build.recorded();
    assert.deepEqual([totals.hits, totals.misses, totals.failures], [0, 1, 1]);
    assert.deepEqual(
      actions.map((run) => [run.outcome, run.exitCode, run.error]),
      [[Outcome.EXECUTED, 7, '']],
    );
    assert.ok(actions[0].endedAtMs - actions[0].startedAtMs >= 300);
  });

  it('takes an execution that is refused for a failure, until its retry succeeds', async () => {
    const build = invoke();
    const action = await putScript('echo retried', { instance: 'local' });
    const absent = digestOf('no such action');
    await build.execute(absent).catch(() => {});
    await build.execute(action);
    const refused = await build.recorded();
    assert.equal(refused.build.failures, 1);
    assert.match(refused.actions[0].error, /missing|lacks|not in/);

    await build.update(absent, {});
    const { build: totals, actions } = await build.recorded();
    assert.deepEqual([totals.misses, totals.failures, actions[0].error], [2, 0, '']);
  });

  it('counts the bytes that were moved, read from this disk and left lazy', async () => {
    const [read, unread] = [await direct.put(noise('read', 3000)), await direct.put(noise('unread', 50_000))];
    const action = (await putAction(direct, { command: { arguments: ['on the cluster'] } })).action;
    await new Invocation(direct, 'elsewhere').update(action, resultOf(read, unread));
    const bytesOf = async (build) => {
      await build.lookUp(action);
      await client.read(read, build.options());
      const totals = (await build.recorded()).build;
      return [
        totals.downloadedBytes,
        totals.uploadedBytes,
        totals.reusedBytes,
        totals.lazyBytes,
        totals.savedBytes,
      ];
    };

    const cold = invoke('main');
    await client.put(noise('input', 700), cold.options());
    assert.deepEqual(await bytesOf(cold), [3000, 700, 0, 0, 0]);
    const outputs = new OutputClient(client, daemon.mountPath);
    await outputs.start({ instance: 'main' });
    assert.deepEqual(await bytesOf(invoke('main', outputs.buildId)), [0, 0, 3000, 50_000, 53_000]);

    await cold.lookUp(digestOf('never sent'));
    const { actions } = await client.unary(History.getBuild, { build: cold.id, findsActions: true });
    assert.deepEqual(
      actions.map(({ presence }) => presence),
      [Presence.PRESENT, Presence.ABSENT],
    );
    assert.match(await daemon.shell(`cat "$MOUNT/${actions[0].path}/command"`), /on the cluster/);
  });

  it('gives a build whole that is encoded in several turns', async () => {
    const build = invoke();
    const targets = Array.from({ length: 1100 }, (_, index) => `//:t${index}`);
    for (let start = 0; start < targets.length; start += 100)
      await Promise.all(targets.slice(start, start + 100).map((name) => build.lookUp(digestOf(name), name)));
    const { build: totals, actions, mountPath } = await build.recorded();
    assert.deepEqual([totals.misses, mountPath], [targets.length, daemon.mountPath]);
    assert.deepEqual(actions.map(({ target }) => target).sort(), targets.sort());
  });

  it('serves, and lists no build for, calls with no action or with no sound metadata', async () => {
    const before = await listIds();
    const action = digestOf('anonymous');
    await client.put('only a blob', invoke().options());
    await invoke('local', '').update(action, {});
    await invoke('local', 'x'.repeat(129)).lookUp(action);
    for (const headers of [{}, { [REQUEST_METADATA]: Buffer.from([0x1a, 0x7f, 0x61]) }]) {
      const caller = Object.assign(invoke(), { options: () => ({ headers }) });
      assert.ok(await caller.lookUp(action));
    }
    assert.deepEqual(await listIds(), before);
  });

  it('goes on with a build after kill -9, and counts each action once', async () => {
    const [build, action] = [invoke(), digestOf('interrupted')];
    await build.lookUp(action);
    await build.recorded();
    const before = await listIds();
    await daemon.kill();
    await daemon.start();
    client = build.client = suite.add(connect(daemon.socketPath));

    assert.deepEqual(await listIds(), before);
    await build.update(action, {});
    const { build: totals, actions } = await build.recorded();
    assert.deepEqual([totals.misses, actions.map(({ outcome }) => outcome)], [1, [Outcome.UPLOADED]]);
  });
});
