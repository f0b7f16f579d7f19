import assert from 'node:assert/strict';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { Code } from '#clientd/base/status-error.js';
import { Activity } from '#clientd/reapi/activity-methods.js';
import { encode, re } from '#clientd/reapi/messages.js';
import { ActionCache, ContentAddressableStorage, Execution } from '#clientd/reapi/methods.js';
import { blobName, digestOf, noise, putFolder } from '../../fixtures/blobs.js';
import {
  BYTES,
  REQUESTS,
  SHAPE,
  fetchFrom,
  measureMetrics,
  metricsPage,
  parseMetrics,
} from '../../fixtures/metrics.js';
import { eventually, useMountedDaemon } from '../../fixtures/mounted-daemon.js';
import { requireTools, toolPath } from '../../fixtures/tools.js';

const DASHBOARD = new URL('../../../configs/grafana-dashboard.json', import.meta.url);

describe('what the daemon counts', function () {
  const world = useMountedDaemon({
    config: {
      http: { listen: '127.0.0.1:0' },
      mount: { prefetch: false },
      metrics: { labels: { team: { header: 'X-Team', values: ['web', 'ios'] } } },
    },
  });

  const command = (...args) => [world.daemon.node, join(world.daemon.project, 'dist/cli/main.js'), ...args];
  const clientd = async (...args) =>
    (await world.daemon.run(world.daemon.node, command(...args).slice(1))).stdout;
  const json = async (...args) => JSON.parse(await clientd(...args, '--json'));
  const activity = () => world.client.unary(Activity.getActivity, {});
  const http = (path, options) => fetchFrom(world.daemon, path, options);
  const page = () => metricsPage(world.daemon);
  const measure = (work) => measureMetrics(world.daemon, work);

  it('counts each blob once, with the tier that answered', async () => {
    const [first, second] = [await world.upstream.put('first'), await world.upstream.put('second!')];
    const absent = digestOf('absent');
    const rose = await measure(async () => {
      await world.client.read(first);
      const digests = [first, second, absent].map((digest) => digest.toMessage());
      await world.client.unary(ContentAddressableStorage.batchReadBlobs, { digests });
      await world.client.findMissing([first, absent]);
      await world.client.put(noise('up', 300_000));
      await assert.rejects(world.client.put('wrong', { instance: 'local', digest: digestOf('right') }));
    });
    assert.deepEqual(rose(REQUESTS, [...SHAPE, 'cluster']), {
      'cas get hit cluster (default)': 2,
      'cas get hit local (default)': 1,
      'cas get miss cluster (default)': 1,
      'cas contains hit local (default)': 1,
      'cas contains miss cluster (default)': 1,
      'cas put ok cluster (default)': 1,
      'cas put error local local': 1,
    });
    assert.deepEqual(rose(BYTES, ['method', 'tier']), {
      'get cluster': 12,
      'get local': 5,
      'put cluster': 300_000,
    });
    assert.deepEqual(rose('clientd_cluster_bytes_total', ['direction']), { download: 12, upload: 300_000 });
  });

  it('does not count the look-ups behind a checked result, or behind an upload that ends early', async () => {
    const output = await world.upstream.put('an output');
    const actionDigest = digestOf('checked').toMessage();
    const actionResult = { outputFiles: [{ path: 'out', digest: output.toMessage() }] };
    await world.upstream.unary(ActionCache.updateActionResult, { actionDigest, actionResult });
    const large = noise('twice', 20 * 1024 * 1024);
    const rose = await measure(async () => {
      for (let time = 0; time < 2; time++) {
        await world.client.unary(ActionCache.getActionResult, { actionDigest, inlineOutputFiles: ['out'] });
        await world.client.put(large, { instance: 'local' });
      }
    });
    assert.deepEqual(rose(REQUESTS), {
      'ac get hit cluster': 1,
      'ac get hit local': 1,
      'cas put ok local': 2,
    });
  });

  it('counts a GetTree as one read', async () => {
    const { root } = await putFolder(world.upstream, { a: { b: { c: 'deep' } } });
    const request = { rootDigest: root.toMessage() };
    const rose = await measure(() => world.client.collect(ContentAddressableStorage.getTree, request));
    assert.deepEqual(rose(REQUESTS), { 'cas get hit cluster': 1 });
  });

  it('counts HTTP requests once each', async () => {
    const blob = digestOf('by http');
    const result = encode(re.ActionResult, { outputFiles: [{ path: 'out', digest: blob.toMessage() }] });
    const bodies = { [`cas/${blob.hash}`]: 'by http', [`ac/${digestOf('a').hash}`]: result, entry: 'raw' };
    const rose = await measure(async () => {
      for (const [path, body] of Object.entries(bodies)) {
        for (const method of ['GET', 'HEAD', 'PUT', 'GET', 'HEAD']) {
          await (await http(`/local/${path}`, { method, body: method === 'PUT' ? body : undefined })).bytes();
        }
      }
    });
    const ends = ['get miss', 'contains miss', 'put ok', 'get hit', 'contains hit'];
    const expected = ['cas', 'ac', 'raw'].flatMap((kind) => ends.map((end) => [`${kind} ${end} local`, 1]));
    assert.deepEqual(rose(REQUESTS), Object.fromEntries(expected));
    const served = await (await http(`/local/ac/${digestOf('a').hash}`)).bytes();
    assert.deepEqual(rose(BYTES, ['kind']), { cas: 14, ac: result.length + served.length, raw: 6 });
  });

  it("counts an execution, and none of the executor's reads and writes", async () => {
    const local = { instance: 'local' };
    const put = async (type, fields) => (await world.client.put(encode(type, fields), local)).toMessage();
    const commandDigest = await put(re.Command, { arguments: ['/bin/sh', '-c', 'echo counted'] });
    const inputRootDigest = (await putFolder(world.client, { input: 'read' }, local)).root.toMessage();
    const request = {
      instanceName: 'local',
      actionDigest: await put(re.Action, { commandDigest, inputRootDigest }),
    };
    const rose = await measure(async () => {
      const [{ name }] = await world.client.collect(Execution.execute, request);
      await world.client.collect(Execution.waitExecution, { name });
      await world.client.collect(Execution.execute, request);
    });
    assert.deepEqual(rose(REQUESTS), {});
    assert.deepEqual(rose('clientd_executions_total', ['cluster', 'status']), {
      'local ok': 2,
      'local cached': 1,
    });
  });

  it('takes a label from a header, but never a value that is not listed', async () => {
    const rose = await measure(async () => {
      for (const headers of [{ 'x-team': 'web' }, { 'x-team': 'hunter2' }, {}]) {
        await world.client.findMissing([digestOf('labelled')], { headers });
        await http('/local/labelled', { method: 'HEAD', headers });
      }
    });
    assert.deepEqual(rose(REQUESTS, ['team']), { web: 2, other: 2, '': 2 });
    assert.doesNotMatch(await page(), /hunter2/);
  });

  it('names the process that waits for a download, and not its thread', async function () {
    requireTools(this, 'python3');
    const digest = await world.upstream.put(noise('watched', 3_000_000));
    const path = `cas/blobs/sha256/file/${blobName(digest)}`;
    const script = `import os, sys, threading
open('/proc/self/comm', 'w').write('a\\x1b[2Jb')
print(os.getpid(), flush=True)
threading.Thread(target=lambda: open(sys.argv[1], 'rb').read()).start()`;
    let release;
    world.cluster.inject('read', { until: new Promise((resolve) => (release = resolve)) });
    let pid;
    const rose = await measure(async () => {
      const reading = world.daemon.run(toolPath('python3'), [
        '-c',
        script,
        join(world.daemon.mountPath, path),
      ]);
      try {
        await eventually('a process waits', async () => (await activity()).processes[0]?.waiting === 1);
        const { transfers } = await json('top');
        assert.deepEqual(
          transfers.map((each) => [each.direction, each.path, each.sizeBytes]),
          [['download', path, 3_000_000]],
        );
      } finally {
        release();
        pid = Number((await reading).stdout);
      }
    });
    const now = await json('top');
    assert.deepEqual(now.processes, [
      { pid, name: 'a\x1b[2Jb', waiting: 0, blobs: 1, sizeBytes: 3_000_000, path },
    ]);
    assert.deepEqual(now.transfers, []);
    const text = await clientd('top');
    assert.match(text, new RegExp(`^${pid} +a\\\\x1b\\[2Jb +0 +1 +2.9 MiB +cas/`, 'm'));
    assert.ok(!text.includes('\x1b'));
    assert.ok(rose('clientd_fuse_operations_total', ['operation']).read > 0);
    assert.deepEqual(rose('clientd_fuse_downloaded_bytes_total', []), { '': 3_000_000 });
    assert.deepEqual(rose(REQUESTS), {});
  });

  for (const [name, key] of [
    ['q', 'q'],
    ['Ctrl-C', '\x03'],
  ]) {
    it(`leaves the terminal as it was after ${name}`, async function () {
      requireTools(this, 'python3');
      const script = `import os, pty, subprocess, sys, termios
ours, theirs = pty.openpty()
before = termios.tcgetattr(theirs)
top = subprocess.Popen(sys.argv[2:], stdin=theirs, stdout=theirs)
seen = b''
while b'Transfers' not in seen: seen += os.read(ours, 4096)
assert termios.tcgetattr(theirs) != before
os.write(ours, sys.argv[1].encode())
while not seen.endswith(b'\\x1b[?25h\\x1b[?1049l'): seen += os.read(ours, 4096)
print(top.wait(), termios.tcgetattr(theirs) == before)`;
      const { stdout } = await world.daemon.run(toolPath('python3'), ['-c', script, key, ...command('top')]);
      assert.equal(stdout, '0 True\n');
    });
  }

  it('passes promtool, and exports all that the dashboard names', async function () {
    requireTools(this, 'promtool');
    const text = await page();
    const [metricsFile, rulesFile] = ['metrics', 'rules.json'].map((name) => join(world.daemon.home, name));
    writeFileSync(metricsFile, text);
    await world.daemon.shell(`"${toolPath('promtool')}" check metrics < "${metricsFile}"`);

    const { panels, templating } = JSON.parse(readFileSync(DASHBOARD, 'utf8'));
    const expressions = panels.flatMap(({ targets = [] }) => targets.map(({ expr }) => expr));
    const rules = expressions.map((expr, index) => ({
      record: `r${index}`,
      expr: expr.replaceAll('$__rate_interval', '1m'),
    }));
    writeFileSync(rulesFile, JSON.stringify({ groups: [{ name: 'dashboard', rules }] }));
    const { stdout } = await world.daemon.run(toolPath('promtool'), ['check', 'rules', rulesFile]);
    assert.match(stdout, new RegExp(`SUCCESS: ${rules.length} rules`));

    const points = parseMetrics(text);
    const queries = [...expressions, ...templating.list.map(({ query }) => query)].join('\n');
    const selectors = [...queries.matchAll(/((?:clientd|process)_\w+)(?:\{(.*?)\})?/g)];
    assert.ok(selectors.length > expressions.length);
    for (const [selector, metric, matchers = ''] of selectors) {
      const wanted = [...matchers.matchAll(/(\w+)="(.*?)"/g)];
      const matches = ({ name, labels }) =>
        name === metric && wanted.every(([, label, value]) => labels[label] === value);
      assert.ok(points.some(matches), selector);
    }
    const manual = readFileSync(new URL('../../../docs/metrics.md', import.meta.url), 'utf8');
    for (const [, name] of text.matchAll(/^# TYPE (\w+)/gm)) assert.ok(manual.includes(`\`${name}\``), name);
  });

  it('keeps stats across a restart, and zeroes them without the metrics', async () => {
    const miss = () =>
      assert.rejects(
        world.client.unary(ActionCache.getActionResult, { actionDigest: digestOf('no').toMessage() }),
        {
          code: Code.NOT_FOUND,
        },
      );
    const zeroed = await measure(async () => {
      await miss();
      assert.match(await clientd('stats', '--zero'), /^ {2}Misses +[1-9][^]*start again from zero/m);
    });
    assert.deepEqual(zeroed(REQUESTS), { 'ac get miss cluster': 1 });

    await miss();
    await world.client.put(noise('evicted', 100_000));
    const collected = await measure(() => clientd('gc'));
    await world.restart();
    await miss();
    const stats = await json('stats');
    assert.deepEqual(stats.actions, { localHits: 0, clusterHits: 0, misses: 2, writes: 0, errors: 0 });
    assert.equal(stats.uploadedBytes, 100_000);
    assert.deepEqual(collected('clientd_store_evictions_total', []), { '': stats.cache.evictedBlobs });
  });
});
