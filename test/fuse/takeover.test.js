import assert from 'node:assert/strict';
import { existsSync, readFileSync, readdirSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { blobName, digestOf, noise, putFolder } from '../fixtures/blobs.js';
import { startCasd } from '../fixtures/casd.js';
import { Cleanup } from '../fixtures/cleanup.js';
import { FaultyCluster } from '../fixtures/faulty-cluster.js';
import { connect } from '../fixtures/grpc-client.js';
import { requireTakeover, startKeptDaemon } from '../fixtures/kept-daemon.js';
import { eventually } from '../fixtures/mounted-daemon.js';
import { requireOrdinaryUser } from '../fixtures/ordinary-user.js';
import { OutputClient } from '../fixtures/output-client.js';
import { requireTools, toolPath } from '../fixtures/tools.js';

/** Python that waits for the test between two of its steps. */
const PAUSE = `
import mmap, os, subprocess, time
def pause():
    print('paused', flush=True)
    while not os.path.exists(os.environ['HOME'] + '/go'): time.sleep(0.02)
    os.remove(os.environ['HOME'] + '/go')
def uncached(fd):
    os.posix_fadvise(fd, 0, 0, os.POSIX_FADV_DONTNEED)
    return os.pread(fd, 1 << 20, 0)
`;

describe('a mount that outlives its daemon, for an ordinary user', function () {
  const suite = new Cleanup();
  const test = new Cleanup();
  let upstream, cluster, daemon, client;

  before(async function () {
    requireOrdinaryUser(this);
    requireTakeover(this);
    requireTools(this, 'buildbox-casd', 'python3');
    const casd = suite.add(await startCasd());
    upstream = suite.add(connect(casd.address));
    cluster = suite.add(await FaultyCluster.start(casd.url));
  });
  beforeEach(async () => {
    const config = { clusters: { '': cluster.url } };
    daemon = test.add(await startKeptDaemon({ ordinaryUser: true, config, hasFaults: true }));
    client = test.add(connect(daemon.socketPath));
  });
  afterEach(() => {
    cluster?.heal();
    return test.run();
  });
  after(() => suite.run());

  const setFlag = (name) => writeFileSync(join(daemon.home, name), '');
  const restart = () => daemon.replace(() => daemon.child.kill('SIGHUP'));
  const ENDINGS = { 'kill -9': () => daemon.replace(), 'a restart': restart };
  const poolFiles = () =>
    readdirSync(join(daemon.cacheDirectory, 'pool'), { recursive: true }).filter((name) =>
      /^\d+\/\d+$/.test(name),
    );

  /** Runs Python that calls `pause()` once, with `between` run there. */
  async function across(between, script) {
    const program = daemon.spawn(toolPath('python3'), [
      '-c',
      `${PAUSE}os.chdir('${daemon.mountPath}')\n${script}`,
    ]);
    await program.until('its pause', ({ stdout }) => stdout.includes('paused'));
    await between();
    setFlag('go');
    assert.equal((await program.wait()).code, 0, program.stderr);
  }

  for (const [ending, end] of Object.entries(ENDINGS)) {
    it(`keeps a folder, open files and a mapping in cas/ through ${ending}, twice`, async () => {
      const { root } = await putFolder(upstream, {
        a: { b: { f: 'open', m: noise(ending, 99_999), n: 'new' } },
      });
      const script = `
os.chdir('cas/blobs/directory/${blobName(root)}/a/b')
where, inode = os.getcwd(), os.stat('f').st_ino
f, m = os.open('f', os.O_RDONLY), mmap.mmap(os.open('m', os.O_RDONLY), 0, prot=mmap.PROT_READ)
pause()
assert uncached(f) == b'open'
assert __import__('hashlib').sha256(m).hexdigest() == '${digestOf(noise(ending, 99_999)).hash}'
assert open('n').read() == 'new' and sorted(os.listdir('.')) == ['f', 'm', 'n']
os.link('n', '${daemon.mountPath}/scratch/linked')
assert os.stat(where + '/f').st_ino == inode and os.getcwd() == where`;
      await across(() => end().then(end), script);
      assert.deepEqual((await daemon.status()).takeover, {
        isReady: true,
        wasTakenOver: true,
        problem: null,
      });
    });

    it(`keeps an unlinked file through ${ending}, and frees it once it is closed`, async () => {
      const script = `
f = os.open('scratch/f', os.O_RDWR | os.O_CREAT); os.write(f, b'before'); os.unlink('scratch/f')
pause()
os.write(f, b' after'); assert uncached(f) == b'before after'`;
      // Long enough for a reaper that took it for closed.
      await across(() => end().then(() => sleep(1200)), script);
      await eventually('its bytes were freed', () => poolFiles().length === 0);
    });

    it(`finishes a blocked write, and a notification behind it, after ${ending}`, async () => {
      const out = new OutputClient(client, daemon.mountPath);
      const digest = await upstream.put(`${ending}\n`);
      await out.start();
      await out.stage({ f: digest });
      cluster.inject('batchReadBlobs', { times: 1, until: new Promise(() => {}) });
      const shell = (script) => daemon.shell(`cd '${out.path}'; ${script}`);
      await shell('chmod u+w f; ! test -e g');
      const writer = shell('exec 3<f; echo more >>f; cat <&3');
      await eventually('the download began', () => cluster.downloads(digest) > 0);
      // It holds the folder's lock while it waits for the file's.
      const remover = shell('rm -f f');
      await sleep(300);
      const staging = assert.rejects(out.stage({ g: digest }));
      await sleep(300);
      await end();
      assert.equal(await writer, `${ending}\nmore\n`);
      await Promise.all([remover, staging]);
      await eventually('the new name showed', async () => (await shell('cat g || true')) === `${ending}\n`);
    });
  }

  it('makes each change once if the daemon dies between making and answering it', async () => {
    const exchange = `python3 -c "import ctypes; assert ctypes.CDLL(None).renameat2(-100, b'g', -100, b's', 2) == 0"`;
    const steps = {
      MKDIR: 'mkdir d',
      MKNOD: 'set -o noclobber; : >f',
      WRITE: 'echo once >>f',
      SYMLINK: 'ln -s target s',
      LINK: 'ln f l',
      RENAME: `python3 -c "import os; os.rename('f', 'g')"`,
      RENAME2: exchange,
      UNLINK: 'rm l',
      RMDIR: 'rmdir d',
    };
    for (const [operation, script] of Object.entries(steps)) {
      setFlag(`die-before-answering-${operation}`);
      await daemon.replace(() => daemon.shell(`cd "$MOUNT/scratch"; ${script}`));
    }
    await daemon.restart();
    assert.equal(
      await daemon.shell('cd "$MOUNT/scratch"; ls; readlink g; cat s; stat -c %h s'),
      'g\ns\ntarget\nonce\n1\n',
    );
  });

  it('shows a staged file although the daemon died before it told the kernel', async () => {
    const out = new OutputClient(client, daemon.mountPath);
    await out.start();
    await out.stage({ f: await upstream.put('old') });
    assert.equal(await daemon.shell(`cat '${out.path}/f'`), 'old');
    const digest = await upstream.put('new');
    setFlag('die-before-invalidating');
    await daemon.replace(() => assert.rejects(out.stage({ f: digest })));
    await eventually(
      'the new file showed',
      async () => (await daemon.shell(`cat '${out.path}/f'`)) === 'new',
    );
  });

  it('frees what is deleted after a takeover', async () => {
    await daemon.shell('cd "$MOUNT/scratch"; mkdir d; echo x >d/a; echo y >d/b');
    await daemon.replace();
    await daemon.shell('rm -r "$MOUNT/scratch/d"');
    await eventually('their bytes were freed', () => poolFiles().length === 0);
  });

  it('mounts afresh for another tree or another path, and says why it must on an old kernel', async () => {
    await daemon.shell('echo gone >"$MOUNT/scratch/f"; cat "$MOUNT/scratch/f"');
    await daemon.replace(() => {
      process.kill(daemon.currentPid(), 'SIGSTOP');
      for (const name of ['store', 'journal', 'pool'])
        rmSync(join(daemon.cacheDirectory, name), { recursive: true });
      process.kill(daemon.currentPid(), 'SIGKILL');
    });
    assert.equal(await daemon.shell('ls "$MOUNT/scratch"'), '');

    const oldPath = daemon.mountPath;
    daemon.configure({ mount: { path: join(daemon.home, 'elsewhere') } });
    setFlag('old-kernel');
    await restart();
    assert.equal(await daemon.shell(`ls '${oldPath}'; ls "$MOUNT"`), 'cas\noutputs\nscratch\n');
    await daemon.replace();
    const problem = 'that needs Linux 6.9 or later';
    assert.deepEqual((await daemon.status()).takeover, { isReady: false, wasTakenOver: false, problem });
    assert.equal(await daemon.shell('ls "$MOUNT"'), 'cas\noutputs\nscratch\n');
  });

  it('fails its users, and leaves no mount, when no daemon can start', async () => {
    writeFileSync(daemon.configFile, `${readFileSync(daemon.configFile)} nonsense`);
    const script = `
os.chdir('scratch'); pause()
try: os.mkdir('d'); assert False
except OSError as error: assert error.errno == 107, error`;
    await across(async () => {
      process.kill(daemon.currentPid(), 'SIGKILL');
      assert.equal((await daemon.child.wait()).code, 2);
    }, script);
    assert.equal(await daemon.isMounted(), false);
    assert.equal(existsSync(join(daemon.cacheDirectory, 'keep')), false);
  });
});
