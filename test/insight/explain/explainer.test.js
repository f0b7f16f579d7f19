import assert from 'node:assert/strict';
import { randomUUID } from 'node:crypto';
import { encode, re } from '#clientd/reapi/messages.js';
import { Explainer } from '#clientd/reapi/explain-methods.js';
import { ActionCache } from '#clientd/reapi/methods.js';
import { REQUEST_METADATA } from '#clientd/reapi/request-metadata.js';
import { putAction } from '../../fixtures/actions.js';
import { digestOf, putFolder } from '../../fixtures/blobs.js';
import { Cleanup } from '../../fixtures/cleanup.js';
import { startDaemon } from '../../fixtures/daemon.js';
import { FaultyCluster } from '../../fixtures/faulty-cluster.js';
import { connect } from '../../fixtures/grpc-client.js';

describe('explaining misses', function () {
  const cleanup = new Cleanup();
  let daemon, client, direct, cluster;

  before(async () => {
    const upstream = cleanup.add(await startDaemon({ config: { mount: false } }));
    cluster = cleanup.add(await FaultyCluster.start(upstream.url));
    daemon = cleanup.add(await startDaemon({ config: { mount: false, clusters: { '': cluster.url } } }));
    client = cleanup.add(connect(daemon.url));
    direct = cleanup.add(connect(upstream.url));
  });
  afterEach(() => cluster.heal());
  after(() => cleanup.run());

  /** Uploads an action that makes the file `name`, and gives it with its result. */
  async function define(name, { inputs, command, output = name, ...fields } = {}, through = client) {
    const { action } = await putAction(through, {
      command: { arguments: ['cc'], outputPaths: [name], ...command },
      inputs,
      ...fields,
    });
    const result = { outputFiles: [{ path: name, digest: (await through.put(output)).toMessage() }] };
    return { name, actionDigest: action.toMessage(), result };
  }

  const upload = (through, { actionDigest, result }, options) =>
    through.unary(ActionCache.updateActionResult, { actionDigest, actionResult: result }, options);

  /** Looks each up, and uploads its result after a miss, or in any case with `rerun`. */
  async function build(steps, { rerun = false } = {}) {
    const toolInvocationId = randomUUID();
    for (const step of steps) {
      const metadata = { toolInvocationId, targetId: `//p:${step.name}`, actionMnemonic: 'Make' };
      const options = { headers: { [REQUEST_METADATA]: encode(re.RequestMetadata, metadata) } };
      const request = { actionDigest: step.actionDigest };
      const isHit =
        !rerun && (await client.unary(ActionCache.getActionResult, request, options).catch(() => {}));
      if (!isHit && step.result) await upload(client, step, options);
    }
    return toolInvocationId;
  }

  const explain = (request = {}) => client.unary(Explainer.explain, request);
  const summaries = async (request) => (await explain(request)).causes.map(({ summary }) => summary);
  const clientd = (...args) =>
    daemon.run(daemon.node, [`${daemon.project}/dist/cli/main.js`, ...args], { check: false });

  it('names a platform property, and the arguments in a param file', async () => {
    const make = (os, flag) =>
      define('a', {
        inputs: { 'a.params': `-c\n${flag}\n--password\n${os}-hidden\n` },
        platform: { properties: [{ name: 'os', value: os }] },
      });
    await build([await make('linux', '-O1')]);
    await build([await make('bsd', '-O2')]);
    const [{ changes }] = (await explain()).causes;
    assert.deepEqual(
      changes.map(({ name, before, after }) => [name, before, after]),
      [
        ['os', 'linux', 'bsd'],
        ['1 of a.params', '-O1', '-O2'],
        ['3 of a.params', '[masked]', '[masked]'],
      ],
    );
  });

  it('shows a header that feeds many actions once, before lesser causes', async () => {
    const objects = (text) =>
      Promise.all([
        define('lone', { inputs: { 'lone.c': text } }),
        ...Array.from({ length: 52 }, (_, n) => define(`o${n}`, { inputs: { inc: { 'x.h': `h ${text}` } } })),
      ]);
    await build(await objects('old'));
    const id = await build([await define('fresh'), ...(await objects('new'))]);
    await build([await define('later')]);
    const request = { build: id.slice(0, 8) };
    const expected = ['input inc/x.h changed', 'input lone.c changed', 'no earlier run is known'];
    assert.deepEqual(await summaries(request), expected);
    const [header] = (await explain(request)).causes;
    assert.equal(header.consequences.length + header.moreConsequences, 51);
    assert.deepEqual(await summaries({ ...request, target: ':lone' }), ['input lone.c changed']);
    assert.match((await explain({ ...request, target: '//q:r' })).notes[0], /no action of \/\/q:r/);
  });

  it('says why the same action ran again', async () => {
    const [stopped, evicted] = [await define('stopped'), await define('evicted')];
    await build([{ ...stopped, result: undefined }, evicted]);
    await build([stopped, evicted], { rerun: true });
    const [first, second] = await summaries();
    assert.equal(first, 'nothing changed, but its last run uploaded no result');
    assert.match(second, /^nothing changed, but its result was evicted/);
  });

  it('finds the file that differs inside an output folder', async () => {
    const step = await define('folder');
    for (const time of ['noon', 'night']) {
      const { tree } = await putFolder(client, { same: 'same', sub: { time } });
      const result = { outputDirectories: [{ path: 'folder', treeDigest: tree.toMessage() }] };
      await build([{ ...step, result }], { rerun: true });
    }
    const [{ isNondeterministic, changes }] = (await explain()).causes;
    assert.deepEqual([isNondeterministic, changes.map(({ name }) => name)], [true, ['folder/sub/time']]);
  });

  it('prints names as text, and refuses a build that it does not know', async () => {
    const make = (text) => define('odd', { inputs: { '\x1b[2Jname': text } });
    await build([await make('1')]);
    await build([await make('2')]);
    assert.match((await clientd('explain', ':odd')).stdout, /\ninput \\x1b\[2Jname changed\n/);
    assert.match((await clientd('explain', 'latest', ':odd')).stdout, /1 action ran/);
    const unknown = await clientd('explain', 'nonsense');
    assert.notEqual(unknown.code, 0);
    assert.match(unknown.stderr, /nonsense/);
  });

  describe('after a hit', () => {
    async function hitThenMiss(name, replace = {}) {
      const made = { ...(await define(name, { inputs: { [name]: 'old' } }, direct)), ...replace };
      await upload(direct, made);
      await build([made]);
      await build([await define(name, { inputs: { [name]: 'new' } })]);
    }

    it('reads the last action from the cluster', async () => {
      await hitThenMiss('remote');
      assert.deepEqual(await summaries(), ['input remote changed']);
    });

    it('says so if that action is nowhere', async () => {
      await hitThenMiss('gone', { actionDigest: digestOf('never uploaded').toMessage() });
      assert.deepEqual(await summaries(), ["it changed, but its last run's command cannot be seen"]);
    });

    it('gives up on a cluster that does not answer', async () => {
      await hitThenMiss('silent');
      cluster.inject('findMissingBlobs', { until: new Promise(() => {}) });
      const { causes, notes } = await explain();
      assert.match(causes[0].summary, /cannot be seen/);
      assert.match(notes[0], /cluster could not be read.*did not answer in time/);
    });
  });
});
