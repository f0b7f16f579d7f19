import assert from 'node:assert/strict';
import {
  existsSync,
  lstatSync,
  mkdirSync,
  readFileSync,
  readdirSync,
  symlinkSync,
  writeFileSync,
} from 'node:fs';
import { dirname, join } from 'node:path';
import { freePort, startCasd } from '../fixtures/casd.js';
import { Cleanup } from '../fixtures/cleanup.js';
import { createHome } from '../fixtures/home.js';
import { requireFuse, requireTools } from '../fixtures/tools.js';

const CONFIG = '.config/clientd/clientd.json';
const FRAGMENT = '.config/clientd/clientd.bazelrc';

describe('clientd setup, without systemd', function () {
  const cleanup = new Cleanup();
  let user;
  before(function () {
    requireFuse(this);
  });
  beforeEach(async () => (user = cleanup.add(await createHome())));
  afterEach(() => cleanup.run());

  const path = (name) => join(user.home, name);
  const read = (name) => readFileSync(path(name), 'utf8');
  const flags = () => [...read(FRAGMENT).matchAll(/^common:clientd (.*)$/gm)].map(([, flag]) => flag);
  function write(name, text) {
    mkdirSync(dirname(path(name)), { recursive: true });
    writeFileSync(path(name), text);
  }

  it('shows a dry run, and writes nothing', async () => {
    const before = readdirSync(user.home);
    const { stdout } = await user.clientd(['setup', '--dry-run', '--cluster', 'grpc://127.0.0.1:1']);
    for (const name of [CONFIG, FRAGMENT, '.bazelrc'])
      assert.ok(stdout.includes(`would create ${path(name)}\n`), stdout);
    assert.match(stdout, /^would start the daemon, in the background/m);
    assert.deepEqual(readdirSync(user.home), before);
  });

  it('starts the daemon, changes nothing the second time, and undoes it all', async () => {
    await user.clientd(['setup']);
    assert.deepEqual(flags(), [
      `--remote_executor=${user.url}`,
      `--experimental_remote_output_service=${user.url}`,
      `--experimental_remote_output_service_output_path_prefix=${user.mountPath}/outputs`,
    ]);
    assert.ok(read('.bazelrc').startsWith(`try-import ${path(FRAGMENT)} `));
    assert.equal(await user.isMounted(), true);
    assert.deepEqual((await user.json(['setup'])).changes, []);

    assert.match((await user.clientd(['setup', '--undo', '--dry-run'])).stdout, /^would stop/m);
    assert.equal(await user.isMounted(), true);
    await user.clientd(['setup', '--undo']);
    assert.equal(await user.isMounted(), false);
    assert.deepEqual(readdirSync(path('.config/clientd')), []);
    assert.equal(existsSync(path('.bazelrc')), false);
  });

  it('executes only where the cluster can, and names that cluster in build events', async function () {
    requireTools(this, 'buildbox-casd', 'bwrap');
    const executor = cleanup.add(await startCasd({ execution: true }));
    const cache = cleanup.add(await startCasd());
    await user.clientd(['setup', '--cluster', executor.url]);
    assert.deepEqual(flags().slice(0, 2), [
      `--remote_executor=${user.url}`,
      `--remote_bytestream_uri_prefix=${executor.address}`,
    ]);

    const { changes } = await user.json(['setup', '--cluster', `work=${cache.url}`]);
    assert.deepEqual(
      changes.map(({ action }) => action),
      ['change', 'reload', 'change'],
    );
    assert.deepEqual(flags().slice(0, 3), [
      `--remote_cache=${user.url}`,
      '--remote_instance_name=work',
      `--remote_bytestream_uri_prefix=${cache.address}`,
    ]);
  });

  it("keeps the user's files, and says when the cluster does not answer", async () => {
    const config = '{\r\n\t// Mine.\r\n\t"clusters": {\r\n\t\t"old": "grpc://127.0.0.1:1"\r\n\t}\r\n}\r\n';
    const bazelrc = 'build --jobs=3 # é';
    write(CONFIG, config);
    write('dotfiles/bazelrc', bazelrc);
    symlinkSync('dotfiles/bazelrc', path('.bazelrc'));
    const url = `grpc://127.0.0.1:${await freePort()}`;

    const { notes } = await user.json(['setup', '--cluster', url]);
    assert.match(notes.join('\n'), /could not ask whether .* using --remote_cache/);
    assert.ok(read(CONFIG).includes('// Mine.\r\n') && read(CONFIG).includes(url));
    assert.ok(lstatSync(path('.bazelrc')).isSymbolicLink());
    assert.ok(read('.bazelrc').endsWith(`\n${bazelrc}`));

    write(FRAGMENT, '# Mine now.\n');
    assert.match(
      (await user.clientd(['setup', '--dry-run'])).stdout,
      /kept .*clientd\.bazelrc, which you changed/,
    );
    await user.clientd(['setup', '--undo']);
    assert.deepEqual([CONFIG, '.bazelrc', FRAGMENT].map(read), [config, bazelrc, '# Mine now.\n']);
  });

  it('names what a folder as a cluster lacks, and never asks for its credentials', async () => {
    const { notes } = await user.json(['setup', '--cluster', `file://${path('share')}`]);
    assert.match(notes.join('\n'), /^builds cannot use the cache yet: .*share does not exist/);
    assert.equal(flags()[0], `--remote_cache=${user.url}`);
    mkdirSync(path('share'));
    assert.deepEqual((await user.json(['setup'])).notes, []);
    assert.match((await user.clientd(['status'])).stdout, /share: healthy$/m);
  });

  it('is the remedy that doctor gives for its own stale flags', async () => {
    await user.clientd(['setup']);
    write(CONFIG, '{"mount": false}');
    const examine = async () => {
      const { checks } = JSON.parse((await user.clientd(['doctor', '--json'], { check: false })).stdout);
      return checks.find(({ name }) => name === 'Bazel').findings.map(({ remedy }) => remedy);
    };
    assert.match((await examine()).join(), /^run "clientd setup"/);
    await user.clientd(['setup']);
    assert.deepEqual(await examine(), []);
  });

  it('refuses a bad URL, and does not edit Jsonnet', async () => {
    const bad = await user.clientd(['setup', '--cluster', 'ftp://127.0.0.1'], { check: false });
    assert.equal(bad.code, 2);
    assert.equal(existsSync(path('.config')), false);

    write(`${CONFIG}net`, '{}');
    const { code, stderr } = await user.clientd(['setup', '--cluster', 'grpc://127.0.0.1:1'], {
      check: false,
    });
    assert.equal(code, 1);
    assert.match(stderr, /clusters\+: /);
    assert.deepEqual(readdirSync(path('.config/clientd')), ['clientd.jsonnet']);
  });
});
