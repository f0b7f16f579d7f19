import assert from 'node:assert/strict';
import { once } from 'node:events';
import { mkdirSync, readFileSync, readdirSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { request } from 'node:https';
import { join } from 'node:path';
import { BazelWorkspace, requireBazel } from '../fixtures/bazel.js';
import { digestOf } from '../fixtures/blobs.js';
import { run } from '../fixtures/child.js';
import { Cleanup } from '../fixtures/cleanup.js';
import { createDaemon } from '../fixtures/daemon.js';
import { requireTools, toolPath } from '../fixtures/tools.js';

describe('in the place of bazel-remote', function () {
  this.timeout(300_000);
  const cleanup = new Cleanup();
  let daemon, folder, url;

  before(async () => {
    daemon = cleanup.add(await createDaemon({ env: { BAZEL_REMOTE_MAX_SIZE: '2', BAZEL_REMOTE_PORT: '1' } }));
    folder = join(daemon.home, 'data');
    mkdirSync(join(folder, 'cas.v2'), { recursive: true, mode: 0o755 });
    writeFileSync(join(folder, 'cas.v2/theirs'), 'kept');
    await daemon.start(['--dir', 'data', '--port=0'], { cwd: daemon.home });
    url = /HTTP +(http:\S+)/.exec(daemon.child.stdout)[1];
  });
  after(() => cleanup.run());

  it('takes its flags and variables, mounts nothing, and leaves its files alone', async () => {
    assert.match(url, /^http:\/\/127\.0\.0\.1:\d{4,}$/);
    assert.equal((await (await fetch(`${url}/status`)).json()).MaxSize, 2 * 1024 ** 3);
    assert.equal(await daemon.isMounted(), false);
    assert.deepEqual(readdirSync(folder).sort(), ['cas.v2', 'clientd']);
    assert.equal(readFileSync(join(folder, 'cas.v2/theirs'), 'utf8'), 'kept');
    assert.equal(statSync(folder).mode, statSync(join(folder, 'cas.v2')).mode);
  });

  it('names a flag that is wrong', async () => {
    const other = cleanup.add(await createDaemon());
    await assert.rejects(other.start(['--max_size=5GB']), /--max_size.*GiB/);
    await assert.rejects(other.start(['--tls_cert_file=/cert.pem']), /--tls_key_file/);
  });

  it('serves HTTPS to the users of an htpasswd file', async function () {
    requireTools(this, 'openssl');
    const other = cleanup.add(await createDaemon());
    const cwd = other.home;
    const certificate = 'req -x509 -newkey ed25519 -nodes -keyout key -out cert -subj /CN=test';
    await run('openssl', [...certificate.split(' '), '-addext', 'subjectAltName=IP:127.0.0.1'], { cwd });
    writeFileSync(join(cwd, 'users'), `ann:${(await run('openssl', ['passwd', '-apr1', 'right'])).stdout}`);
    const flags =
      '--dir=. --host=127.0.0.1 --port=0 --htpasswd_file=users --tls_cert_file=cert --tls_key_file=key';
    await other.start(flags.split(' '), { cwd });
    const base = /HTTP +(https:\S+)/.exec(other.child.stdout)[1];
    const statusOf = async (method, path, auth, { body, headers } = {}) => {
      const options = { method, auth, headers, ca: readFileSync(join(cwd, 'cert')) };
      const [response] = await once(request(base + path, options).end(body), 'response');
      return response.resume().statusCode;
    };
    const blob = `/cas/${digestOf('shared').hash}`;
    assert.equal(await statusOf('PUT', blob, 'ann:wrong', { body: 'shared' }), 401);
    assert.equal(await statusOf('PUT', blob, 'ann:right', { body: 'shared' }), 200);
    assert.equal(await statusOf('GET', blob, 'ann:right'), 200);
    assert.equal(await statusOf('GET', `/local/private${blob}`, 'ann:right'), 403);
    assert.equal(
      await statusOf('GET', blob, 'ann:right', { headers: { origin: 'https://other.test' } }),
      403,
    );
    assert.equal(await statusOf('PUT', '/local/private/entry', undefined, { body: 'mine' }), 200);
    assert.equal(await statusOf('GET', '/local/private/entry', 'ann:right'), 404);
  });

  it('gives Bazel hits on a second build', async function () {
    requireBazel(this);
    const bazel = cleanup.add(new BazelWorkspace());
    const build = [
      'build',
      '//:fanout',
      '--actions=4',
      '--files=2',
      '--file_kb=300',
      `--remote_cache=${url}`,
    ];
    const outputs = async () =>
      (await run('sh', ['-c', 'find . -type f -exec sha256sum {} + | sort'], { cwd: bazel.bin })).stdout;
    assert.doesNotMatch((await bazel.run(build)).stderr, /remote cache hit|WARNING: Remote/);
    const built = await outputs();
    await bazel.run(['clean']);
    assert.match((await bazel.run(build)).stderr, /\b4 remote cache hit/);
    assert.equal(await outputs(), built);
  });

  for (const layout of ['subdirs', 'flat', 'bazel']) {
    it(`gives ccache a hit on a second build, with layout=${layout}`, async function () {
      requireTools(this, 'ccache', 'gcc');
      const cwd = join(daemon.home, layout);
      mkdirSync(cwd);
      writeFileSync(join(cwd, 'a.c'), `const char *name = "${layout}";\n`);
      const env = {
        PATH: process.env.PATH,
        CCACHE_DIR: join(cwd, 'ccache'),
        CCACHE_REMOTE_ONLY: '1',
        CCACHE_REMOTE_STORAGE: `${url}|layout=${layout}|connect-timeout=30000|operation-timeout=30000`,
      };
      const ccache = (...args) => run(toolPath('ccache'), args, { cwd, env });
      await ccache('gcc', '-c', 'a.c');
      const compiled = readFileSync(join(cwd, 'a.o'));
      rmSync(join(cwd, 'a.o'));
      await ccache('gcc', '-c', 'a.c');
      assert.deepEqual(readFileSync(join(cwd, 'a.o')), compiled);
      const { stdout } = await ccache('--print-stats');
      assert.match(stdout, /^direct_cache_hit\t1$/m);
      assert.match(stdout, /^remote_storage_error\t0$/m);
    });
  }
});
