import assert from 'node:assert/strict';
import { randomUUID } from 'node:crypto';
import { eventually, forEachDriver, skipOnLibfuse, useMountedDaemon } from '../fixtures/mounted-daemon.js';

forEachDriver('scratch/, for an ordinary user', (driver) => {
  const world = useMountedDaemon({ driver, ordinaryUser: true });
  let folder;
  const sh = (script) => world.daemon.shell(`mkdir -p "${folder}"; cd "${folder}"\n${script}`);
  const poolBytes = async () =>
    Number(await world.daemon.shell(`du -sb '${world.daemon.cacheDirectory}/pool' | cut -f1`));

  beforeEach(() => (folder = `$MOUNT/scratch/${randomUUID()}`));

  it('lists the three folders at the top, and nothing can join them', async () => {
    assert.equal(
      await sh('ls -a "$MOUNT"; ! mkdir "$MOUNT/x" 2>/dev/null'),
      '.\n..\ncas\noutputs\nscratch\n',
    );
  });

  it('writes, appends, overwrites and truncates', async () => {
    const script = `echo one >f; echo two >>f; cat f; echo 3 >f; cat f; printf abcdef >f
      truncate -s 2 f; truncate -s 4 f; od -An -tx1 f`;
    assert.equal(await sh(script), 'one\ntwo\n3\n 61 62 00 00\n');
  });

  it('refuses a write to a read-only file', async () => {
    assert.match(await sh('echo x >f; chmod 444 f; ! (echo y >f) 2>&1; cat f'), /Permission denied\nx\n$/);
  });

  it('keeps names that are not UTF-8', async function () {
    skipOnLibfuse(this, driver, 'gets names as UTF-8 text');
    await sh(`echo x >$'\\xff\\xfe'; ln -s $'\\xff\\xfe' link`);
    await world.restart();
    assert.equal(await sh('ls -b; cat link'), 'link\n\\377\\376\nx\n');
  });

  it('keeps an unlinked file while it is open, and frees it afterwards', async () => {
    const before = await poolBytes();
    assert.equal(
      await sh('exec 3>f 4<f; rm f; head -c 3000000 /dev/zero >&3; sleep 1; wc -c <&4; ls'),
      '3000000\n',
    );
    await eventually('its space is free', async () => (await poolBytes()) < before + 1_000_000);
  });

  it('frees after kill -9 what was unlinked and open', async () => {
    const before = await poolBytes();
    await sh(':');
    const script =
      'exec 3>"$0/scratch/open"; rm "$0/scratch/open"; head -c 3000000 /dev/zero >&3; echo done; exec sleep 60';
    const holder = world.daemon.spawn('sh', ['-c', script, world.daemon.mountPath]);
    await holder.until('the write', ({ stdout }) => stdout.includes('done'));
    await world.restart({ kill: true });
    await holder.stop('SIGKILL');
    await eventually('its space is free', async () => (await poolBytes()) < before + 1_000_000);
  });

  it('lists every entry once while the folder is being emptied', async () => {
    assert.equal(
      await sh(
        'mkdir d; (cd d; seq 6000 | xargs touch); find d -type f -delete -print | sort -u | wc -l; rmdir d',
      ),
      '6000\n',
    );
  });

  it('has all that it acknowledged after kill -9', async () => {
    await sh(
      'mkdir -p a/b; seq 5000 >a/b/f; ln a/b/f hard; ln -s a soft; mv a/b c; seq 3000 | xargs touch; rm 1*; mkfifo pipe',
    );
    const look = () => sh('find . -printf "%p %y %i %n %m %s %T@ %l\\n" | sort; md5sum hard c/f');
    const before = await look();
    await world.restart({ kill: true });
    assert.equal(await look(), before);
  });
});
