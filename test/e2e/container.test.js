import assert from 'node:assert/strict';
import { existsSync, readlinkSync, realpathSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { BazelWorkspace, flagsFor, requireBazel } from '../fixtures/bazel.js';
import { run } from '../fixtures/child.js';
import { Cleanup } from '../fixtures/cleanup.js';
import { startDaemon } from '../fixtures/daemon.js';
import { requireOrdinaryUser } from '../fixtures/ordinary-user.js';
import { temporaryDirectory } from '../fixtures/temporary.js';
import { requireFuse, requireTools, toolPath } from '../fixtures/tools.js';

const SYSTEM_FOLDERS = ['/usr', '/bin', '/lib', '/lib64', '/etc'].filter((folder) => existsSync(folder));
const ELSEWHERE = { cacheDirectory: '/run/clientd', mountPath: '/mnt/clientd' };

/** As in docs/containers.md: no network, no home, and the daemon's two folders at the paths of `inside`. */
function container(daemon, inside) {
  return [
    ...['--unshare-all', '--die-with-parent', '--proc', '/proc', '--dev', '/dev', '--tmpfs', '/tmp'],
    ...SYSTEM_FOLDERS.flatMap((folder) => ['--ro-bind', folder, folder]),
    ...['--ro-bind', daemon.cacheDirectory, inside.cacheDirectory],
    ...['--bind', daemon.mountPath, inside.mountPath],
  ];
}

describe('in a bubblewrap container', function () {
  this.timeout(300_000);
  const suite = new Cleanup();

  before(function () {
    requireTools(this, 'bwrap');
    requireFuse(this);
  });
  after(() => suite.run());

  it('an ordinary user writes to the mount, with no need for allowOther', async function () {
    requireOrdinaryUser(this);
    const daemon = suite.add(await startDaemon({ ordinaryUser: true }));
    const script = 'test -S /run/clientd/grpc; echo inside >/mnt/clientd/scratch/note';
    await daemon.run(toolPath('bwrap'), [...container(daemon, ELSEWHERE), 'sh', '-ec', script]);
    assert.equal(await daemon.shell('cat "$MOUNT/scratch/note"'), 'inside\n');
  });

  describe('Bazel', () => {
    let daemon, workspace;

    before(async function () {
      requireBazel(this);
      daemon = suite.add(await startDaemon());
      workspace = suite.add(new BazelWorkspace());
    });

    /** Builds in a new output base that only the container sees, then runs `script` there. */
    async function buildInside(inside, script) {
      const installation = dirname(dirname(realpathSync(toolPath('bazel9'))));
      const outputBase = temporaryDirectory('base');
      const args = [
        ...container(daemon, inside),
        ...(installation === '/usr' ? [] : ['--bind', installation, installation]),
        ...['--bind', workspace.path, workspace.path, '--bind', outputBase, workspace.outputBase],
        ...['--setenv', 'HOME', '/tmp'],
      ];
      const flags = flagsFor({ ...inside, url: `unix:${inside.cacheDirectory}/grpc` }, { execution: false });
      const { stderr } = await workspace.run(['build', ...flags, '//:plain', '//:tree'], {
        within: [toolPath('bwrap'), ...args],
        startupFlags: ['--batch'],
      });
      const outputPath = readlinkSync(join(outputBase, 'execroot/_main/bazel-out'));
      assert.equal(dirname(outputPath), join(inside.mountPath, 'outputs'));
      const { stdout } = await run(toolPath('bwrap'), [...args, 'sh', '-ec', script], {
        cwd: workspace.path,
      });
      return { log: stderr, stdout };
    }

    it('builds with the same paths as outside, then from the cache with other paths', async () => {
      const script = 'cat bazel-bin/plain.txt bazel-bin/tree/a/b/c/deep.txt';
      const first = await buildInside(daemon, script);
      assert.equal(first.stdout, 'plain 0\ndeep\n');
      assert.doesNotMatch(first.log, /remote cache hit/);
      assert.equal(await daemon.shell('cat "$MOUNT"/outputs/*/*/bin/plain.txt | uniq'), 'plain 0\n');

      const second = await buildInside(ELSEWHERE, `test ! -e '${daemon.mountPath}'; ${script}`);
      assert.equal(second.stdout, 'plain 0\ndeep\n');
      assert.match(second.log, /2 remote cache hit/);
    });
  });
});
