import assert from 'node:assert/strict';
import { chmodSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { Cleanup } from '../fixtures/cleanup.js';
import { startDaemon } from '../fixtures/daemon.js';
import { requireFuse, requireTools, skip, toolPath } from '../fixtures/tools.js';

const PJDFSTEST_CONFIG = `
[features]
posix_fallocate = {}
rename_ctime = {}
utime_now = {}
utimensat = {}
[settings]
naptime = 0.01
[dummy_auth]
entries = [["nobody", "nogroup"], ["daemon", "daemon"], ["bin", "bin"]]
`;

const FSX_CONFIG = `
flen = 3000000
[opsize]
max = 400000
[weights]
close_open = 1
read = 10
write = 10
mapread = 10
mapwrite = 10
invalidate = 2
truncate = 3
fsync = 0.2
posix_fallocate = 1
punch_hole = 2
sendfile = 1
posix_fadvise = 2
copy_file_range = 1
`;

describe("other people's file system suites, in scratch/", function () {
  this.timeout(300_000);
  const cleanup = new Cleanup();
  afterEach(() => cleanup.run());

  async function start(mount, suiteConfig) {
    const daemon = cleanup.add(await startDaemon({ config: { mount } }));
    assert.ok(await daemon.isMounted(), daemon.child.stdout);
    const configFile = join(daemon.home, 'suite.toml');
    writeFileSync(configFile, suiteConfig);
    const run = (tool, args) => daemon.run(toolPath(tool), args, { timeoutMs: 280_000, check: false });
    return { daemon, configFile, run, scratch: join(daemon.mountPath, 'scratch') };
  }

  it('pjdfstest passes, as several users', async function () {
    requireFuse(this);
    requireTools(this, 'pjdfstest');
    if (process.getuid() !== 0) skip(this, 'only root can act as several users');
    const { daemon, configFile, run, scratch } = await start({ allowOther: true }, PJDFSTEST_CONFIG);
    chmodSync(daemon.home, 0o755);
    const { stdout, stderr } = await run('pjdfstest', ['-c', configFile, '-p', scratch]);
    const failures = stdout.split('\n').filter((line) => / FAILED/.test(line));
    assert.deepEqual(failures, []);
    const [, failed, passed] =
      /(\d+) failed, \d+ skipped, (\d+) passed/.exec(stdout) ?? assert.fail(stdout + stderr);
    assert.equal(failed, '0');
    assert.ok(Number(passed) >= 378, `only ${passed} cases ran`);
  });

  it('fsx passes', async function () {
    requireFuse(this);
    requireTools(this, 'fsx');
    const { daemon, configFile, run, scratch } = await start({}, FSX_CONFIG);
    const operations = process.env.FSX_OPERATIONS ?? '3000';
    const args = ['-f', configFile, '-N', operations, '-S', '1', '-P', daemon.home, join(scratch, 'fsx')];
    const { code, stdout, stderr } = await run('fsx', args);
    assert.equal(code, 0, (stdout + stderr).slice(-3000));
  });
});
