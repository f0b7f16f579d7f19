import assert from 'node:assert/strict';
import { randomUUID } from 'node:crypto';
import { useMountedDaemon } from '../fixtures/mounted-daemon.js';
import { requireTools, toolPath } from '../fixtures/tools.js';

describe('ordinary tools in scratch/, for an ordinary user', function () {
  before(function () {
    requireTools(this, 'gcc', 'git', 'make', 'python3', 'sqlite3', 'tar');
  });
  const world = useMountedDaemon({ ordinaryUser: true });

  let name;
  beforeEach(() => (name = randomUUID()));

  /** `$PLAIN` is a folder outside the mount. */
  function sh(script, options) {
    const enter = `PLAIN=$HOME/${name}; mkdir -p "$PLAIN" "$MOUNT/scratch/${name}"; cd "$MOUNT/scratch/${name}"`;
    return world.daemon.shell(`${enter}\n${script}`, { timeoutMs: 90_000, ...options });
  }
  const python = (input) => sh(`'${toolPath('python3')}' -`, { input });

  it('git clones, commits, repacks and checks a repository', async () => {
    await sh(`
      git config --global user.name Tester
      git config --global user.email tester@example.invalid
      (
        cd "$PLAIN"; git init -q -b main
        for n in $(seq 200); do mkdir -p d$((n % 9)); seq $((n * 20)) >d$((n % 9))/f$n; done
        ln -s d1/f1 link; chmod +x d2/f2
        git add .; git commit -qm first
      )
      git clone -q "file://$PLAIN" clone
      diff -r --no-dereference -x .git "$PLAIN" clone
      cd clone
      git checkout -qb topic
      echo more >>d1/f1; git mv d3 moved; git rm -qr d4; git commit -qam second
      git checkout -q main; git merge -q --no-ff -m third topic; git gc -q
      git clone -q . ../linked`);
    await world.restart({ kill: true });
    const check =
      'git fsck --full --strict 2>&1; git status --porcelain; git rev-list --count HEAD; tail -1 link';
    for (const clone of ['clone', 'linked']) assert.equal(await sh(`cd ${clone}; ${check}`), '3\nmore\n');
  });

  it('tar keeps modes, times, links and holes, in and out', async () => {
    const survey = (folder) =>
      sh(`cd ${folder}; find . -printf '%p %y %m %n %T@ %l\\n' | sort; find . -type f | sort | xargs md5sum`);
    await sh(`
      mkdir "$PLAIN/in" "$PLAIN/out" here
      (
        cd "$PLAIN/in"; mkdir -p sealed/deep
        seq 50000 >sealed/deep/f; ln sealed/deep/f hard; ln -s sealed/deep/f soft; mkfifo pipe; : >empty
        echo x >program; chmod 4751 program; chmod 400 hard
        echo start >sparse; truncate -s 32M sparse; echo end >>sparse
        touch -h -d @1000000000.123456789 soft hard sealed; chmod 555 sealed
      )
      tar -C "$PLAIN/in" --format=posix -Sc . | tar -C here -xp`);
    await world.restart();
    await sh(
      'tar -C here --format=posix -Scf archive .; tar -C here -df archive; tar -C "$PLAIN/out" -xpf archive',
    );

    const original = await survey('"$PLAIN/in"');
    assert.match(original, /^\.\/hard f 400 2 1000000000\.123456789/m);
    assert.equal(await survey('here'), original);
    assert.equal(await survey('"$PLAIN/out"'), original);
    const usedKib = await sh('du -k here/sparse "$PLAIN/out/sparse" | cut -f1');
    for (const kib of usedKib.trim().split('\n'))
      assert.ok(Number(kib) < 4096, `${kib} KiB for a sparse file`);
  });

  it('make -j builds a C program, and then only what has changed', async () => {
    await sh(`
      for n in $(seq 8); do echo "int f$n(void) { return $n; }" >f$n.c; echo "int f$n(void);" >>all.h; done
      printf '#include <stdio.h>\\n#include "all.h"\\nint main(void) { printf("%%d", %s); }\\n' \\
        "$(seq -s+ -f 'f%g()' 8)" >main.c
      printf 'sum: main.o parts.a\\n\\tgcc -o $@ $^\\nparts.a: %s\\n\\tar rcs $@ $?\\nCC = gcc\\n' \\
        "$(seq -s' ' -f 'f%g.o' 8)" >Makefile`);
    assert.equal(await sh('make -s -j8; ./sum'), '36');
    assert.equal(await sh('make -j8'), "make: 'sum' is up to date.\n");
    await world.restart({ kill: true });
    assert.equal(await sh('make -j8; ./sum'), "make: 'sum' is up to date.\n36");
    const rebuilt = await sh('sed -i "s/return 1/return 101/" f1.c; make -j8; ./sum');
    assert.deepEqual(rebuilt.match(/-c -o \S+/g), ['-c -o f1.o']);
    assert.match(rebuilt, /\n136$/);
  });

  for (const mode of ['delete', 'wal']) {
    it(`SQLite loses no update between two processes, with journal_mode=${mode}`, async () => {
      const schema =
        'CREATE TABLE counter(n); INSERT INTO counter VALUES(0); CREATE TABLE log(n UNIQUE, pad)';
      assert.equal(await sh(`sqlite3 db 'PRAGMA journal_mode=${mode}; ${schema}'`), `${mode}\n`);

      const refused = await sh(
        `sqlite3 db 'BEGIN IMMEDIATE' 'DELETE FROM counter' ".shell sqlite3 db 'DELETE FROM log' 2>&1 || :" ROLLBACK`,
      );
      assert.match(refused, /database is locked/);

      await sh(`
        update='UPDATE counter SET n = n + 1; INSERT INTO log SELECT n, randomblob(5000) FROM counter'
        for n in $(seq 25); do echo "BEGIN IMMEDIATE; $update; COMMIT;"; done >work.sql
        sqlite3 -bail -cmd '.timeout 60000' db <work.sql & other=$!
        sqlite3 -bail -cmd '.timeout 60000' db <work.sql
        wait $other`);
      await world.restart({ kill: true });
      const check = 'PRAGMA integrity_check; SELECT n FROM counter; SELECT count(*) FROM log';
      assert.equal(await sh(`sqlite3 db '${check}'`), 'ok\n50\n50\n');
    });
  }

  it('flock and fcntl locks keep another process out, under any name of the file', async () => {
    const seen = await python(`
import fcntl, os
def elsewhere(lock):
    if os.fork() == 0:
        try:
            lock(os.open('other name', os.O_RDWR))
        except BlockingIOError:
            os._exit(1)
        os._exit(0)
    print(['granted', 'refused'][os.waitstatus_to_exitcode(os.wait()[1])])
held = os.open('file', os.O_RDWR | os.O_CREAT)
os.link('file', 'other name')
fcntl.flock(held, fcntl.LOCK_SH)
elsewhere(lambda fd: fcntl.flock(fd, fcntl.LOCK_SH | fcntl.LOCK_NB))
elsewhere(lambda fd: fcntl.flock(fd, fcntl.LOCK_EX | fcntl.LOCK_NB))
fcntl.lockf(held, fcntl.LOCK_EX, 10, 0)
elsewhere(lambda fd: fcntl.lockf(fd, fcntl.LOCK_EX | fcntl.LOCK_NB, 10, 10))
elsewhere(lambda fd: fcntl.lockf(fd, fcntl.LOCK_SH | fcntl.LOCK_NB, 10, 9))
os.close(held)
elsewhere(lambda fd: fcntl.flock(fd, fcntl.LOCK_EX | fcntl.LOCK_NB))
elsewhere(lambda fd: fcntl.lockf(fd, fcntl.LOCK_EX | fcntl.LOCK_NB))
`);
    assert.equal(seen, 'granted\nrefused\ngranted\nrefused\ngranted\ngranted\n');
  });

  it('a FIFO and a unix socket carry bytes, and are still there after a restart', async () => {
    assert.equal(await sh('mkfifo pipe; seq 100000 >pipe & wc -l <pipe; wait'), '100000\n');
    const received = await python(`
import socket
server, client = socket.socket(socket.AF_UNIX), socket.socket(socket.AF_UNIX)
server.bind('socket')
server.listen()
client.connect('socket')
client.send(b'hello')
print(server.accept()[0].recv(5).decode())
`);
    assert.equal(received, 'hello\n');
    await world.restart();
    assert.equal(await sh('stat -c %F pipe socket'), 'fifo\nsocket\n');
  });
});
