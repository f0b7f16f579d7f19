import assert from 'node:assert/strict';
import { once } from 'node:events';
import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { request } from 'node:http';
import { createServer } from 'node:net';
import { join } from 'node:path';
import { text as readText } from 'node:stream/consumers';
import { setTimeout as sleep } from 'node:timers/promises';
import { blobHref } from '#clientd/http/ui/links.js';
import { encode, re } from '#clientd/reapi/messages.js';
import { putAction } from '../../fixtures/actions.js';
import { digestOf, noise, putFolder } from '../../fixtures/blobs.js';
import { freePort } from '../../fixtures/casd.js';
import { run } from '../../fixtures/child.js';
import { Cleanup } from '../../fixtures/cleanup.js';
import { startDaemon } from '../../fixtures/daemon.js';
import { FaultyCluster } from '../../fixtures/faulty-cluster.js';
import { connect } from '../../fixtures/grpc-client.js';
import { skip } from '../../fixtures/tools.js';
import { Invocation } from '../../insight/history-client.js';

const LOCAL = '[null,"local"]';
const FAR = '["far",""]';
const ENTITIES = { '&amp;': '&', '&lt;': '<', '&gt;': '>', '&quot;': '"', '&#39;': "'" };
const unescape = (markup) => markup.replace(/&[#\w]+;/g, (entity) => ENTITIES[entity]);

describe('the page, over HTTP', function () {
  const suite = new Cleanup();
  const local = { instance: 'local' };
  let daemon, client, upstream, cluster, url;

  const clientd = (args, env) =>
    daemon.run(daemon.node, [`${daemon.project}/dist/cli/main.js`, ...args], {
      check: false,
      env: { PATH: process.env.PATH, HOME: daemon.home, ...env },
    });

  async function get(path, options = {}) {
    const [response] = await once(request(url, { path, agent: false, ...options }).end(), 'response');
    const body = await readText(response);
    const text = unescape(body.replace(/<[^>]*>/g, '')).replace(/\s+/g, ' ');
    return { status: response.statusCode, headers: response.headers, body, text };
  }
  const getBlob = (kind, routeKey, digest, more) => get(blobHref(kind, { routeKey, digest }, more));

  before(async () => {
    const server = suite.add(await startDaemon({ config: { mount: false } }));
    upstream = suite.add(connect(server.socketPath));
    cluster = suite.add(await FaultyCluster.start(server.url));
    const sharing = { anonymous: 'read', namespaces: ['local'] };
    daemon = suite.add(
      await startDaemon({ config: { mount: false, clusters: { far: cluster.url }, sharing } }),
    );
    client = suite.add(connect(daemon.socketPath));
    url = (await clientd(['ui', '--no-open'])).stdout.trim();
  });
  after(() => suite.run());

  it('says how to begin when there is no build', async () => {
    const { status, text, headers } = await get('/');
    assert.equal(status, 200);
    assert.match(text, /No builds yet/);
    assert.match(headers['content-security-policy'], /^default-src 'none';.*frame-ancestors 'none'$/);
    assert.equal(headers['x-content-type-options'], 'nosniff');
  });

  it('refuses a foreign Host, a foreign page and a write', async () => {
    const foreign = [
      { host: 'rebound.example' },
      { origin: 'http://other.example' },
      { 'sec-fetch-site': 'same-site' },
    ];
    for (const headers of foreign) assert.equal((await get('/', { headers })).status, 403);
    assert.equal((await get('/', { headers: { host: 'localhost:1234' } })).status, 200);
    assert.equal((await get('/', { method: 'POST' })).status, 405);
  });

  it('refuses another user, even where the cache is shared', async function () {
    if (process.getuid() !== 0) skip(this, 'only root can become another user');
    const script = `exec 3<>/dev/tcp/127.0.0.1/${new URL(url).port}
      printf 'GET / HTTP/1.1\\r\\nHost: localhost\\r\\nConnection: close\\r\\n\\r\\n' >&3; cat <&3`;
    const user = ['--reuid=4242', '--regid=4242', '--clear-groups'];
    const { stdout } = await run('setpriv', [...user, 'bash', '-c', script], { cwd: '/' });
    assert.match(stdout, /^HTTP\/1.1 403 .*serves only the user who runs it/s);
  });

  it('names what is wrong with an address, as text', async () => {
    const cases = [
      ['/nothing', 404, /There is no page/],
      ['/timeline?build=%3Cb%3E', 404, /"<b>"/],
      ['/file/sha256-abc-1?route=[null,""]', 400, /not a sha256 hash/],
      [`/file/sha256-${'a'.repeat(64)}-1?route=x`, 400, /not the key of a route/],
      ['/browse?digest=%22%3E%3Cb%3E', 400, /is not a digest/],
    ];
    for (const [path, status, pattern] of cases) {
      const page = await get(path);
      assert.equal(page.status, status, path);
      assert.match(page.text, pattern);
      assert.doesNotMatch(page.body, /<b>/);
    }
  });

  it('opens a digest or a path of the mount from the form', async () => {
    const { root, tree } = await putFolder(client, { sub: { 'deep.txt': 'deep down' } }, local);
    const queries = [
      { digest: root.toString(), kind: 'directory', instance: 'local' },
      {
        digest: `/home/dev/clientd/cas/local/blobs/sha256/tree/${tree.hash}-${tree.sizeBytes}`,
        kind: 'action',
      },
    ];
    for (const query of queries) {
      const { location } = (await get(`/browse?${new URLSearchParams(query)}`)).headers;
      assert.match((await get(`${location}&path=sub/deep.txt`)).text, /deep down/);
      assert.equal((await get(`${location}&path=sub/none`)).status, 404);
    }
  });

  it('pages through a huge folder, a long log and a long build', async () => {
    const digest = digestOf('').toMessage();
    const files = Array.from({ length: 30_000 }, (_, index) => ({ name: `f${100_000 + index}`, digest }));
    const folder = await client.put(encode(re.Directory, { files }), local);
    const listing = await getBlob('directory', LOCAL, folder, { page: 9999 });
    assert.match(listing.text, /f129999 .*Page 150 of 150/);
    assert.equal(listing.text.match(/f1\d{5}/g).length, 200);

    const log = await client.put(`${'a line of the log\n'.repeat(1_000_000)}the end`, local);
    const end = await getBlob('file', LOCAL, log, { page: 9999 });
    assert.match(end.text, /the end/);
    assert.ok(end.body.length < 100_000);

    const build = new Invocation(client, '..', 'local');
    await Promise.all(files.slice(0, 201).map(({ name }) => build.lookUp(digestOf(name), `//:${name}`)));
    const timeline = await get('/timeline?build=..&page=2');
    assert.equal(timeline.text.match(/\/\/:f1/g).length, 1);
  });

  it('masks secrets in arguments, variables, properties and logs', async () => {
    const command = {
      arguments: ['/bin/sh', '-c', 'echo "API_TOKEN=$API_TOKEN" >&2; exit 3', '--password', 'hunter2'],
      environmentVariables: [{ name: 'API_TOKEN', value: 'hunter2' }],
    };
    const platform = { properties: [{ name: 'registry-password', value: 'hunter2' }] };
    const { action } = await putAction(client, { command }, local);
    await new Invocation(client, 'secretive', 'local').execute(action, '//:leak');
    const pages = [await get('/timeline'), await getBlob('action', LOCAL, action, { build: 'secretive' })];
    const placed = await putAction(client, { command, platform }, local);
    const definition = await getBlob('action', LOCAL, placed.action);
    assert.match(definition.text, /registry-password ?\[masked\]/);
    for (const { text, body } of pages) {
      assert.match(text, /API_TOKEN=\[masked\]/);
      assert.doesNotMatch(body, /hunter2/);
    }
  });

  it('lists the outputs that the history did not keep, unless the result has changed', async () => {
    const resultOf = async (content) => {
      const digest = (await client.put(content, local)).toMessage();
      return {
        outputFiles: Array.from({ length: 20 }, (_, index) => ({ path: `out${10 + index}`, digest })),
      };
    };
    const action = digestOf('an action that was never sent');
    await new Invocation(client, 'older', 'local').update(action, await resultOf('old'), '//:many');
    await new Invocation(client, 'newer', 'local').update(action, await resultOf('new'), '//:many');
    assert.match((await getBlob('action', LOCAL, action, { build: 'newer' })).text, /out29.*never uploaded/);
    assert.doesNotMatch((await getBlob('action', LOCAL, action)).text, /clientd run/);
    assert.match(
      (await getBlob('action', LOCAL, action, { build: 'older' })).text,
      /did not keep 12 more outputs/,
    );
  });

  it('shows a command that works when the instance has an odd name', async () => {
    const instance = "local/it's $HOME";
    const digest = await client.put('the content', { instance });
    const { body } = await getBlob('file', JSON.stringify([null, instance]), digest);
    const [, command] = /<code>(clientd cat .*?)<\/code/.exec(body);
    const alias = `clientd() { "${daemon.node}" "${daemon.project}/dist/cli/main.js" "$@"; }`;
    assert.equal(await daemon.shell(`${alias}\n${unescape(command)}`), 'the content');
  });

  it("fetches a cluster's small blob, and leaves a huge one there", async () => {
    assert.match((await getBlob('file', FAR, await upstream.put('from afar'))).text, /from afar/);
    const huge = await upstream.put(noise(1, 17 * 1024 * 1024));
    assert.match(
      (await getBlob('file', FAR, huge)).text,
      /clientd cat --instance=far .* does not download it/,
    );
    assert.match((await getBlob('tree', FAR, huge)).text, /too large to show/);
    assert.equal(cluster.downloads(huge), 0);
  });

  it('says that a blob is gone', async () => {
    const { status, text } = await getBlob('file', FAR, digestOf('gone'));
    assert.equal(status, 404);
    assert.match(text, /neither here nor on the cluster/);
  });

  it('shows the timeline while the cluster with its logs is silent', async () => {
    const stderrDigest = (await upstream.put('a log')).toMessage();
    const { action } = await putAction(upstream, { command: { arguments: ['false'] } });
    await new Invocation(client, 'silent', 'far').update(action, { exitCode: 1, stderrDigest }, '//:away');
    let release;
    const until = new Promise((resolve) => (release = resolve));
    for (const method of ['read', 'batchReadBlobs']) cluster.inject(method, { until });
    try {
      assert.match((await get('/timeline?build=silent')).text, /\/\/:away.*no answer within/);
    } finally {
      cluster.heal();
      release();
    }
  });

  describe('clientd ui', () => {
    it('starts $BROWSER with the URL, unless told not to', async () => {
      const [browser, opened] = ['browser', 'opened'].map((name) => join(daemon.home, name));
      writeFileSync(browser, `#!/bin/sh\necho "$@" >>${opened}\n`, { mode: 0o755 });
      await clientd(['ui', '--no-open'], { BROWSER: `${browser} unwanted` });
      const { stdout } = await clientd(['ui', '--json'], { BROWSER: `/no/such/browser:${browser} --new=%s` });
      assert.deepEqual(JSON.parse(stdout), { url });
      while (!existsSync(opened) || readFileSync(opened).length === 0) await sleep(20);
      assert.equal(readFileSync(opened, 'utf8'), `--new=${url}\n`);
    });

    it('keeps its port if the one asked for is taken, and else moves', async () => {
      const other = createServer().listen(0, '127.0.0.1');
      await once(other, 'listening');
      const refusal = await clientd(['ui', '--port', String(other.address().port)]).finally(() =>
        other.close(),
      );
      assert.notEqual(refusal.code, 0);
      assert.match(refusal.stderr, /--port.*another program uses it/);
      assert.equal((await get('/')).status, 200);

      const port = await freePort();
      const moved = (await clientd(['ui', '--port', String(port)])).stdout.trim();
      assert.equal(moved, `http://127.0.0.1:${port}/`);
      await assert.rejects(get('/'), { code: 'ECONNREFUSED' });
      url = moved;
      assert.equal((await get('/')).status, 200);
    });
  });
});
