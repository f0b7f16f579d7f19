import assert from 'node:assert/strict';
import { existsSync, mkdirSync, readFileSync, readdirSync, symlinkSync, writeFileSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { fileURLToPath, pathToFileURL } from 'node:url';
import { findOnPath } from '../../scripts/test-tools.js';
import { run } from '../fixtures/child.js';
import { Cleanup } from '../fixtures/cleanup.js';
import { createDaemon } from '../fixtures/daemon.js';
import { temporaryDirectory } from '../fixtures/temporary.js';
import { requireFuse, requireTools, skip, toolPath } from '../fixtures/tools.js';
import { requireUserManager, startUserManager } from '../fixtures/user-manager.js';

const PROJECT = resolve(fileURLToPath(new URL('../..', import.meta.url)));
const { version } = JSON.parse(readFileSync(join(PROJECT, 'package.json'), 'utf8'));
const SLOW = { timeoutMs: 280_000 };

/** All that an install may call. The last three are for git's own scripts. */
const PROGRAMS = ['npm', 'sh', 'git', 'fusermount3', 'basename', 'sed', 'uname'];

const EMPTY_BLOB = 'e3b0c44298fc1c149afbf4c8996fb92427ae41e4649b934ca495991b7852b855-0';
/** `stat -f` tells the mount from the plain folder under it. */
const USE_MOUNT = `cd "$HOME/clientd"; stat -fc %T .; ls; cat cas/blobs/file/${EMPTY_BLOB}
echo kept >scratch/note; cat scratch/note`;
const MOUNT_WORKS = /^fuse\w*\ncas\noutputs\nscratch\nkept\n$/;

describe('the npm package', function () {
  this.timeout(300_000);
  const test = new Cleanup();
  let env;

  before(function () {
    requireFuse(this);
    requireTools(this, 'git');
    // No compiler, make or Python is within reach.
    const bin = temporaryDirectory('path');
    symlinkSync(process.execPath, join(bin, 'node'));
    for (const name of PROGRAMS) symlinkSync(findOnPath(name), join(bin, name));
    // `npm test` hands down where the checkout is. Settings such as the registry stay.
    const isOfCheckout = (name) => /^npm_(?!config_)|^npm_config_.*prefix$|^GIT_/.test(name);
    const inherited = Object.entries(process.env).filter(([name]) => !isOfCheckout(name));
    env = { ...Object.fromEntries(inherited), PATH: bin, npm_config_prefer_offline: 'true' };
  });
  afterEach(() => test.run());

  const npm = (cwd, ...args) => run('npm', [...args, '--no-audit', '--no-fund'], { cwd, env, ...SLOW });

  async function assertServes(command, installed) {
    for (const folder of ['systemd', 'configs', 'docs'].filter((name) => existsSync(join(PROJECT, name)))) {
      assert.deepEqual(readdirSync(join(installed, folder)), readdirSync(join(PROJECT, folder)));
    }
    const daemon = test.add(await createDaemon());
    daemon.child = daemon.spawn(command, ['serve'], { env: { PATH: env.PATH, HOME: daemon.home } });
    await daemon.child.until('the daemon to be ready', ({ stdout }) => stdout.includes('clientd is ready'));
    assert.match(await daemon.shell(USE_MOUNT), MOUNT_WORKS);
    assert.deepEqual(await daemon.stop(), { code: 0, signal: null });
    assert.equal(await daemon.isMounted(), false);
  }

  it('installs globally from the tarball, with no compiler, and serves the mount', async () => {
    const prefix = temporaryDirectory('prefix');
    // The checkout is built, and other tests are using it.
    await npm(PROJECT, 'pack', '--ignore-scripts', `--pack-destination=${prefix}`);
    await npm(prefix, 'install', '--global', `--prefix=${prefix}`, `./clientd-${version}.tgz`);
    await assertServes(join(prefix, 'bin/clientd'), join(prefix, 'lib/node_modules/clientd'));
  });

  it('installs into a project from a git URL, with no compiler, and serves the mount', async () => {
    // A commit of the files as they are, whatever the state of the checkout's own repository.
    const repository = temporaryDirectory('repository');
    const settings = ['user.name=Test', 'user.email=test@localhost', 'commit.gpgsign=false'];
    const git = (...args) =>
      run('git', [...settings.flatMap((setting) => ['-c', setting]), ...args], { cwd: repository, env });
    await git('init');
    await git(`--work-tree=${PROJECT}`, 'add', '--all');
    await git('commit', '--no-verify', '--message=Snapshot');

    const project = temporaryDirectory('project');
    writeFileSync(join(project, 'package.json'), '{ "private": true }');
    await npm(project, 'install', `git+${pathToFileURL(repository)}`);
    assert.ok(!existsSync(join(project, 'node_modules/typescript')));
    await assertServes(join(project, 'node_modules/.bin/clientd'), join(project, 'node_modules/clientd'));
  });
});

describe('the .deb', function () {
  this.timeout(300_000);
  const suite = new Cleanup();
  const build = (args, options) =>
    run(process.execPath, [join(PROJECT, 'scripts/build-deb.js'), ...args], { ...SLOW, ...options });
  const dpkgDeb = async (...args) => (await run(toolPath('dpkg-deb'), args, SLOW)).stdout;
  let directory, deb;

  before(async function () {
    requireTools(this, 'dpkg-deb');
    if (process.config.variables.node_shared) skip(this, 'this Node cannot be carried without its libraries');
    directory = temporaryDirectory('deb');
    deb = (await build(['--compression=none', `--output=${directory}`])).stdout.trim();
  });
  after(() => suite.run());

  it("holds root's files, with the licences and docs, and no development tool", async () => {
    assert.match(await dpkgDeb('--field', deb, 'Depends'), /^fuse3, libzstd1, libc6 \(>= 2\.\d+\)/);
    const listing = await dpkgDeb('--contents', deb);
    for (const line of listing.trim().split('\n')) {
      assert.match(line, /^(drwxr-xr-x|-rwxr-xr-x|-rw-r--r--) root\/root .* \.\/(usr\/.*)?$/);
    }
    for (const name of ['copyright', 'LICENSE.node', 'docs/install.md']) {
      assert.ok(listing.includes(` ./usr/share/doc/clientd/${name}\n`), name);
    }
    const hasCompletion = existsSync(join(PROJECT, 'src/cli/completion.ts'));
    assert.equal(listing.includes('/bash-completion/completions/clientd'), hasCompletion);
    assert.doesNotMatch(listing, /node_modules\/(typescript|mocha|eslint)\//);
  });

  it('holds no path of the machine that built it', () => {
    // It is not compressed. A path starts after a character that no path has.
    const bytes = readFileSync(deb);
    for (const path of [`${PROJECT}/dist`, `${PROJECT}/src`, `${PROJECT}/node_modules`, 'clientd-deb-']) {
      for (let at = bytes.indexOf(path); at >= 0; at = bytes.indexOf(path, at + 1)) {
        assert.ok(path.startsWith('/') && /[\w.]/.test(String.fromCharCode(bytes[at - 1])), path);
      }
    }
  });

  it('refuses a Node whose licence it cannot find', async () => {
    const node = join(directory, 'bin/node');
    mkdirSync(join(directory, 'bin'));
    writeFileSync(node, `#!/bin/sh\nexec '${process.execPath}' "$@"\n`, { mode: 0o755 });
    const { code, stderr } = await build([`--node=${node}`, `--output=${directory}`], { check: false });
    assert.equal(code, 1);
    assert.match(stderr, /found no licence .* --node-license/);
  });

  it('installs with dpkg, and an ordinary user starts it with systemctl', async function () {
    requireUserManager(this);
    // In a private mount namespace, over whose overlays the machine stays as it is.
    const prepare = `
      for folder in /usr /var/lib/dpkg; do
        layers=/run/overlay$folder
        mkdir -p $layers/upper $layers/work
        mount -t overlay -o lowerdir=$folder,upperdir=$layers/upper,workdir=$layers/work overlay $folder
      done
      dpkg --no-triggers --log=/dev/null --install '${deb}'`;
    const user = suite.add(await startUserManager({ prepare }));
    assert.match((await user.run('dpkg', ['--status', 'clientd'])).stdout, /^Status: install ok /m);
    assert.equal((await user.run('clientd', ['--version'])).stdout.trim(), version);

    await user.systemctl(['start', 'clientd']);
    assert.match((await user.run('sh', ['-ec', USE_MOUNT])).stdout, MOUNT_WORKS);
    const pid = (await user.systemctl(['show', '--value', '--property=MainPID', 'clientd'])).stdout.trim();
    assert.equal((await user.run('readlink', [`/proc/${pid}/exe`])).stdout, '/usr/lib/clientd/bin/node\n');

    await user.systemctl(['stop', 'clientd']);
    assert.equal(await user.isMounted(), false);
  });
});
