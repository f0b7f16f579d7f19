import assert from 'node:assert/strict';
import { setImmediate } from 'node:timers/promises';
import fc from 'fast-check';
import { createLog } from '#clientd/base/log.js';
import { BuildHistory } from '#clientd/insight/history/build-history.js';
import { BuildReports } from '#clientd/insight/history/build-reports.js';
import { admin, encode, re } from '#clientd/reapi/messages.js';
import { CallOrigin, REQUEST_METADATA, decodeRequestMetadata } from '#clientd/reapi/request-metadata.js';
import { digestOf } from '../fixtures/blobs.js';
import { removeTemporary, temporaryDirectory } from '../fixtures/temporary.js';
import { KIB, MIB, openStore } from '../store/store-fixture.js';

const { Outcome, Presence } = admin.ActionRun;
const { signal } = new AbortController();
const SEED = 20;

const callWith = (header) => ({ signal, headers: new Map([[REQUEST_METADATA, [header]]]) });

function eventOf(toolInvocationId, name, { targetId = `//:${name}`, ...fields } = {}) {
  const call = callWith(encode(re.RequestMetadata, { toolInvocationId, targetId }));
  const times = { startedAtMs: 1, endedAtMs: 2 };
  return {
    route: { key: '[null,""]' },
    call,
    type: 'look-up',
    action: digestOf(`${name}`),
    ...times,
    ...fields,
  };
}

describe('the history, in its store', function () {
  let directory, store, clock;

  function open(limits, database = store.database) {
    return new BuildHistory({
      database,
      routes: { find: () => undefined },
      outputPathOf: () => undefined,
      limits: { builds: 100, sizeBytes: 8 * MIB, actionsPerBuild: 1000, ...limits },
      clock,
      log: createLog('silent'),
    });
  }
  const idsOf = (history) => history.builds().map(({ id }) => id);
  const callRows = () => [...store.database.table('history.calls').getRange()];

  beforeEach(async () => {
    directory = temporaryDirectory('history');
    store = await openStore(directory);
    const sleepers = [];
    let nowMs = 0;
    clock = {
      nowMs: () => nowMs,
      sleep: (durationMs) => new Promise((wake) => sleepers.push({ atMs: nowMs + durationMs, wake })),
      async advance(durationMs) {
        nowMs += durationMs;
        for (const { atMs, wake } of sleepers) if (atMs <= nowMs) wake();
        await setImmediate();
        await store.database.flush();
      },
    };
  });
  afterEach(async () => {
    await store.close();
    removeTemporary(directory);
  });

  it('commits a call within a second, unasked', async () => {
    open().onAction(eventOf('build', 'a'));
    assert.deepEqual(idsOf(open()), []);
    await clock.advance(1000);
    assert.equal((await open().actionsOf('build', signal))[0].target, '//:a');
  });

  it('records nothing of a guest', () => {
    const history = open();
    history.onAction(eventOf('guest', 'a', { isGuest: true }));
    history.onAction(eventOf('owner', 'a'));
    const read = { kind: 'cas', method: 'get', status: 'hit', tier: 'local', sizeBytes: 5, durationMs: 0 };
    history.onRequest({ ...eventOf('owner', 'a'), ...read, isGuest: true });
    assert.deepEqual([idsOf(history), history.find('').readBytes], [['owner'], 0]);
  });

  it('writes no credential that an error echoes', async () => {
    const history = open();
    const error = 'the worker could not use "Bearer hunter2hunter2"';
    history.onAction(eventOf('build', 'a', { type: 'execution', error }));
    const [run] = await history.actionsOf('build', signal);
    assert.equal(run.error, 'the worker could not use "Bearer [masked]"');
    assert.ok(!callRows()[0].value.includes('hunter2'));
  });

  it("lists a build's Actions without keeping them from eviction", async () => {
    const history = open();
    history.onAction(eventOf('build', 'a'));
    await store.put(digestOf('a'), Buffer.from('a'));
    store.has = store.open = () => assert.fail('that counts as a use');
    const reports = new BuildReports({ records: history, store });
    const { actions } = await reports.detail({ build: 'build', findsActions: true }, signal);
    assert.equal(actions[0].presence, Presence.PRESENT);
  });

  it('drops the oldest builds whole, by number and by size', async () => {
    const few = open({ builds: 2 });
    for (const id of ['a', 'b', 'c']) {
      few.onAction(eventOf(id, 'action'));
      await clock.advance(1000);
    }
    assert.deepEqual([idsOf(open()), callRows().length], [['c', 'b'], 2]);

    const small = open({ sizeBytes: 200 * KIB });
    for (const id of ['d', 'e', 'f', 'g']) {
      for (let index = 0; index < 900; index++) small.onAction(eventOf(id, index));
      await clock.advance(1000);
    }
    assert.deepEqual(idsOf(open()), ['g', 'f']);
    assert.ok(callRows().reduce((sum, { value }) => sum + value.length, 0) <= 200 * KIB);
    const { misses, droppedActions } = small.find('g');
    assert.ok(droppedActions > 0);
    assert.deepEqual([misses, (await small.actionsOf('g', signal)).length], [900, 900 - droppedActions]);
  });

  it('only counts the actions past the bound, but keeps a failure', async () => {
    const history = open({ actionsPerBuild: 3 });
    for (const name of 'abcde') history.onAction(eventOf('build', name));
    history.onAction(eventOf('build', 'd', { type: 'execution', result: {} }));
    history.onAction(eventOf('build', 'e', { type: 'execution', result: { exitCode: 1 } }));
    const targets = (await history.actionsOf('build', signal)).map(({ target }) => target);
    const { misses, failures, droppedActions } = history.find('build');
    assert.deepEqual([misses, failures, droppedActions], [5, 1, 1]);
    assert.deepEqual(targets, ['//:a', '//:b', '//:c', '//:e']);
  });

  it('keeps little of long texts and of 100,000 outputs, yet tells when one differs', async () => {
    const history = open();
    const digest = digestOf('same').toMessage();
    const files = Array.from({ length: 100_000 }, (_, index) => ({ path: `f${index + 100_000}`, digest }));
    const changed = files.with(70_000, { ...files[70_000], digest: digestOf('else').toMessage() });
    const long = 'x'.repeat(20_000);
    for (const [name, outputFiles] of [files, files.toReversed(), changed].entries())
      history.onAction(eventOf('build', name, { result: { outputFiles }, targetId: long, error: long }));

    const [first, reversed, other] = await history.actionsOf('build', signal);
    assert.deepEqual([first.outputCount, first.outputBytes], [100_000, 400_000]);
    assert.deepEqual([first.target.length, first.error.length], [512, 512]);
    assert.deepEqual(
      reversed.outputs.map(({ path }) => path),
      files.slice(0, 8).map(({ path }) => path),
    );
    assert.deepEqual(first.outputsFingerprint, reversed.outputsFingerprint);
    assert.notDeepEqual(first.outputsFingerprint, other.outputsFingerprint);
    assert.ok(callRows()[0].value.length < 8 * KIB);
  });

  it('leaves out rows that are damaged, and goes on', async () => {
    const history = open();
    for (const id of ['lost', 'torn', 'torn']) {
      history.onAction(eventOf(id, callRows().length));
      await clock.advance(1000);
    }
    const [builds, calls] = ['builds', 'calls'].map((name) => store.database.table(`history.${name}`));
    const [[lost], [, torn]] = [[...builds.getRange()], callRows()];
    await store.database.transaction(() => {
      builds.putSync(lost.key, Buffer.from('\xff\xff\xff', 'latin1'));
      builds.putSync(Buffer.from('?'), lost.value);
      calls.putSync(torn.key, torn.value.subarray(0, 40));
    });

    const reopened = open();
    reopened.onAction(eventOf('torn', 'new'));
    const targets = (await reopened.actionsOf('torn', signal)).map(({ target }) => target);
    assert.deepEqual([idsOf(reopened), targets, callRows().length], [['torn'], ['//:2', '//:new'], 3]);
  });

  it('goes on after a commit that fails', async () => {
    let isFull = true;
    const { database } = store;
    const transaction = (change) =>
      isFull ? Promise.reject(new Error('full')) : database.transaction(change);
    const history = open({}, { table: (name) => database.table(name), transaction });
    history.onAction(eventOf('build', 'lost'));
    assert.deepEqual(await history.actionsOf('build', signal), []);
    isFull = false;
    history.onAction(eventOf('build', 'kept'));
    await history.close();
    assert.equal((await open().actionsOf('build', signal))[0].target, '//:kept');
  });

  it('has counts that agree with its actions, whatever the calls, pauses and restarts', async () => {
    const call = fc.record({
      name: fc.constantFrom('a', 'b', 'c'),
      type: fc.constantFrom('look-up', 'update', 'execution'),
      result: fc.constantFrom(undefined, {}, { exitCode: 1 }),
      error: fc.constantFrom(undefined, 'refused'),
    });
    const steps = fc.array(fc.oneof({ arbitrary: call, weight: 4 }, fc.constantFrom('pause', 'restart')));
    let history = open();
    let number = 0;
    const agrees = async (list) => {
      const id = `build ${number++}`;
      const names = new Set(['a']);
      history.onAction(eventOf(id, 'a'));
      for (const step of list) {
        if (step === 'restart') history = await history.close().then(() => open());
        else if (step === 'pause') await clock.advance(120_000);
        else history.onAction(eventOf(id, step.name, step));
        if (step.name) names.add(step.name);
      }
      const runs = await history.actionsOf(id, signal);
      const { hits, misses, failures } = history.find(id);
      const hitCount = runs.filter(({ outcome }) => outcome === Outcome.HIT).length;
      assert.deepEqual(
        [runs.length, hits, misses, failures],
        [names.size, hitCount, names.size - hitCount, runs.filter(({ failed }) => failed).length],
      );
    };
    await fc.assert(fc.asyncProperty(steps, agrees), { seed: SEED, numRuns: 150 });
  });
});

describe('CallOrigin', () => {
  const text = fc.oneof(
    fc.string({ unit: 'grapheme' }),
    fc.constantFrom('x'.repeat(200), 'y'.repeat(17_000)),
  );
  const names = ['toolInvocationId', 'actionId', 'actionMnemonic', 'targetId', 'configurationId'];
  const metadata = fc.record(Object.fromEntries(names.map((name) => [name, text])));

  it('reads what a whole decoder reads, also beside a field from the future', () => {
    const future = fc.constantFrom(Buffer.of(), Buffer.of(0x40, 5), Buffer.of(0xa2, 0x01, 1, 0));
    const agrees = (fields, extra) => {
      const origin = CallOrigin.of(callWith(Buffer.concat([encode(re.RequestMetadata, fields), extra])));
      assert.equal(origin?.invocationId, fields.toolInvocationId || undefined);
      for (const name of origin ? names.slice(2) : [])
        assert.equal(decodeRequestMetadata(origin.labels())[name], fields[name]);
    };
    fc.assert(fc.property(metadata, future, agrees), { seed: SEED });
  });

  it('takes a header that is cut short for none, or for one with the whole id', () => {
    const header = encode(re.RequestMetadata, { toolInvocationId: 'id', targetId: 'x'.repeat(200) });
    const ids = [...header.keys()].map(
      (end) => CallOrigin.of(callWith(header.subarray(0, end)))?.invocationId,
    );
    assert.deepEqual(ids.filter(Boolean), ['id']);
  });
});
