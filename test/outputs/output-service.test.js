import assert from 'node:assert/strict';
import { Code } from '#clientd/base/status-error.js';
import { encode, outputServiceRev2, pack, re } from '#clientd/reapi/messages.js';
import { digestOf, noise, putFolder } from '../fixtures/blobs.js';
import { eventually, forEachDriver, skipOnLibfuse, useMountedDaemon } from '../fixtures/mounted-daemon.js';
import { OutputClient, treeLocator } from '../fixtures/output-client.js';
import { requireTools, toolPath } from '../fixtures/tools.js';

forEachDriver('the Output Service, for an ordinary user', (driver) => {
  const world = useMountedDaemon({ driver, ordinaryUser: true, config: { cache: { existenceFor: '1s' } } });
  let out;
  const sh = (script) => world.daemon.shell(`cd '${out.path}'\n${script}`);
  const put = (content) => world.upstream.put(content);
  const restart = async (options) => {
    await world.restart(options);
    out.client = world.client;
  };

  beforeEach(async () => {
    out = new OutputClient(world.client, world.daemon.mountPath);
    assert.equal((await out.start()).outputPathSuffix, out.id);
  });

  it('downloads a staged file when it is read, and only then', async () => {
    const bytes = noise('lazy', 3_000_000);
    const digest = await put(bytes);
    await out.stage({ 'a/b/lazy': digest });
    assert.equal(
      await sh('stat -c "%s %a" a/b/lazy; chmod 0755 a/b/lazy; find . -type f'),
      '3000000 555\n./a/b/lazy\n',
    );
    assert.deepEqual(await out.stat('a/b/lazy', 'a/b', '', 'a/none'), [
      digest,
      'directory',
      'directory',
      'absent',
    ]);
    assert.equal(world.cluster.bytesServed(), 0);
    assert.equal(await sh('sha256sum <a/b/lazy'), `${digest.hash}  -\n`);
    assert.equal(world.cluster.bytesServed(), bytes.length);
  });

  it('never shows the old bytes, size or listing of a path staged anew', async () => {
    const look = () => sh('cat d/f; stat -c " %s" d/f; ls d; test -e d/later && echo yes || echo no');
    for (let round = 0; round < 20; round++) {
      const text = `round ${round} ${'x'.repeat(round % 3)}`;
      const digest = await put(text);
      await out.stage({ 'd/f': digest, ...(round === 10 && { 'd/later': digest }) });
      const rest = round < 10 ? 'f\nno' : 'f\nlater\nyes';
      assert.equal(await look(), `${text} ${text.length}\n${rest}\n`);
    }
  });

  it('shows nothing stale while other programs keep the same paths hot', async () => {
    const digests = await Promise.all(Array.from({ length: 150 }, (_, n) => put(`${n}`.repeat(1 + (n % 5)))));
    await out.stage({ 'd/f': digests[0] });
    const script = 'while :; do cat d/f; ls -l d; done >/dev/null 2>&1';
    const busy = world.daemon.spawn('sh', ['-c', `cd '${out.path}'; ${script}`]);
    try {
      for (const [n, digest] of digests.entries()) {
        await out.stage({ 'd/f': digest, [`d/${n}`]: digest });
        assert.equal(await sh('cat d/f; echo; ls d | wc -l'), `${`${n}`.repeat(1 + (n % 5))}\n${n + 2}\n`);
      }
    } finally {
      await busy.stop('SIGKILL');
    }
  }).timeout(120_000);

  it('lets a reader of the old file keep the old bytes', async function () {
    skipOnLibfuse(this, driver, 'cannot open a path while the file staged over is open');
    await out.stage({ f: await put('old') });
    const script = `exec 3<f; echo opened; until [ "$(cat f)" = new ]; do sleep .05; done; sleep .6; cat <&3`;
    const reader = world.daemon.spawn('sh', ['-c', `cd '${out.path}'; ${script}`]);
    await reader.until('the open', ({ stdout }) => stdout.includes('opened'));
    await out.stage({ f: await put('new') });
    await reader.wait();
    assert.equal(reader.stdout, 'opened\nold');
  });

  it('replaces whatever stands at a path or in its way', async () => {
    const digest = await put('x');
    await sh(
      'mkdir -p folder/deep; echo y >folder/deep/f; echo y >file; ln -s loop loop; ln -s /tmp away; find . >/dev/null',
    );
    await out.stage({ folder: digest, 'file/f': digest, 'loop/f': digest, 'away/f': digest });
    assert.equal(
      await sh('find . -mindepth 1 -printf "%y %P\\n" | sort'),
      'd away\nd file\nd loop\nf away/f\nf file/f\nf folder\nf loop/f\n',
    );
  });

  for (const given of ['tree', 'root']) {
    it(`stages a folder by its ${given} digest`, async () => {
      const tool = { $file: '#!/bin/sh\necho ran\n', isExecutable: true };
      const spec = {
        'é.txt': 'text',
        sub: { tool, empty: {} },
        twin: { tool, empty: {} },
        link: { $link: 'sub/tool' },
      };
      const encoded = await putFolder(world.upstream, spec);
      await sh('mkdir t; echo old >t/old; ls t');
      await out.stage({ t: treeLocator({ [given]: encoded[given] }) });
      assert.equal(
        await sh('ls t t/twin; t/link; cat t/é.txt'),
        't:\nlink\nsub\ntwin\né.txt\n\nt/twin:\nempty\ntool\nran\ntext',
      );
      assert.deepEqual(await out.stat('t/é.txt'), [digestOf('text')]);
    });
  }

  it('leaves a path as it was when its Tree is broken or missing', async () => {
    await out.stage({ t: await put('kept') });
    const child = digestOf('no such child').toMessage();
    const treeOf = (root) => put(encode(re.Tree, { root }));
    const cases = [
      [
        await treeOf({ directories: [{ name: 'd', digest: child }] }),
        Code.INVALID_ARGUMENT,
        /lacks its child/,
      ],
      [await treeOf({ files: [{ name: '../x', digest: child }] }), Code.INVALID_ARGUMENT, /illegal name/],
      [digestOf('never uploaded'), Code.NOT_FOUND, /staging "t"/],
    ];
    for (const [tree, code, message] of cases) {
      const [status] = await out.tryStage({ t: treeLocator({ tree }) });
      assert.equal(status.code, code);
      assert.match(status.message, message);
    }
    assert.equal(await sh('cat t'), 'kept');
  });

  it('refuses a small Tree that unfolds into billions of entries', async () => {
    const children = [{}];
    for (let depth = 0; depth < 40; depth++) {
      const digest = digestOf(encode(re.Directory, children.at(-1))).toMessage();
      children.push({ directories: ['a', 'b'].map((name) => ({ name, digest })) });
    }
    const tree = await put(encode(re.Tree, { root: children.pop(), children }));
    assert.equal((await out.tryStage({ t: treeLocator({ tree }) }))[0].code, Code.RESOURCE_EXHAUSTED);
  });

  it("undoes Bazel's double encoding of paths", async () => {
    const name = 'with space/naïve 日本語.txt';
    const doubled = Buffer.from(name).toString('latin1');
    const digest = await put('odd');
    await out.stage({ [doubled]: digest, 'é è': digest });
    assert.equal(await sh(`cat '${name}' 'é è'`), 'oddodd');
    assert.deepEqual(await out.stat(doubled, name), [digest, digest]);
  });

  it('fails a bad artifact alone, with the cause', async () => {
    const digest = await put('good');
    const malformed = pack(outputServiceRev2.FileArtifactLocator, { digest: { hash: 'xyz', sizeBytes: 1 } });
    const bad = {
      '../escape': [digest, /leaves the output path/],
      'a/../../escape': [digest, /leaves the output path/],
      '/absolute': [digest, /not relative/],
      '.': [digest, /the output path itself/],
      ['n'.repeat(256)]: [digest, /over 255 bytes/],
      'hash/bad': [malformed, /not a sha256 hash/],
      'locator/bad': [pack(re.Digest, {}), /expected a .*FileArtifactLocator/],
    };
    const locators = Object.fromEntries(Object.entries(bad).map(([path, [locator]]) => [path, locator]));
    const statuses = await out.tryStage({ ...locators, good: digest });
    for (const [index, [, message]] of Object.values(bad).entries()) {
      assert.equal(statuses[index].code, Code.INVALID_ARGUMENT);
      assert.match(statuses[index].message, message);
    }
    assert.equal(await sh('ls -A; test ! -e ../escape'), 'good\n');
    await assert.rejects(out.stat('../x'), { code: Code.INVALID_ARGUMENT });
    await assert.rejects(out.finalize({ '../x': digest }), { code: Code.INVALID_ARGUMENT });
  });

  it('resolves all but the last symlink of a path', async () => {
    await out.start({ outputPathAliases: { '/work space/bazel-out': '.', '/bin-alias': 'd' } });
    const digest = await put('target');
    await out.stage({ 'd/e/f': digest });
    await sh(`ln -s d/e near; ln -s ../../d/e d/e/up; ln -s '${out.path}/d' full; ln -s '/work space/bazel-out/d' alias
      ln -s /bin-alias/e inner; ln -s /etc away; ln -s .. above; ln -s loop loop; mkfifo pipe`);
    const found = ['near/f', 'd/e/up/up/f', 'full/e/f', 'alias/e/f', 'inner/f', 'near/../e/f'];
    assert.deepEqual(await out.stat(...found), Array(found.length).fill(digest));
    const unknown = ['away/passwd', 'above/x', 'loop/x', 'near', 'pipe'];
    assert.deepEqual(await out.stat(...unknown), Array(unknown.length).fill('no type'));
    assert.deepEqual(await out.stat('d/e/f/under', 'near/none'), ['absent', 'absent']);
  });

  it('gives a digest for a local file from when it is finalized until it is written', async () => {
    const [small, large] = [digestOf('local\n'), digestOf(Buffer.alloc(300_000))];
    await sh('echo local >small; head -c 300000 /dev/zero >large; : >empty');
    assert.deepEqual(await out.stat('small', 'large'), ['file', 'file']);
    await out.finalize({ small, large, empty: digestOf(''), gone: small });
    assert.deepEqual(await out.stat('small', 'large', 'empty'), [small, large, digestOf('')]);
    assert.equal(await sh('cat small; echo more >>large; wc -c <large'), 'local\n300005\n');
    assert.deepEqual(await out.stat('large'), ['file']);
    assert.deepEqual(await world.client.read(large, { instance: 'local' }), Buffer.alloc(300_000));
  });

  it('hashes what was written through a mapping that is still open', async function () {
    skipOnLibfuse(this, driver, 'cannot flush a mapping');
    requireTools(this, 'python3');
    const script = `import mmap,time\nf=open('${out.path}/mapped','w+b'); f.truncate(8192)
m=mmap.mmap(f.fileno(),8192); m[:]=b'm'*8192; print('written',flush=True); time.sleep(60)`;
    const writer = world.daemon.spawn(toolPath('python3'), ['-c', script]);
    try {
      await writer.until('the write', ({ stdout }) => stdout.includes('written'));
      const digest = digestOf('m'.repeat(8192));
      await out.finalize({ mapped: digest });
      assert.deepEqual(await out.stat('mapped'), [digest]);
    } finally {
      await writer.stop('SIGKILL');
    }
  });

  it('gives no digest for an output that someone moved over another between builds', async () => {
    await out.stage({ a: await put('a'), b: await put('b') });
    await out.finish();
    await sh('mv -f b a; sleep .01');
    await out.start();
    assert.deepEqual(await out.stat('a'), ['file']);
  });

  it('gives no digest for an older output that was put back, or one behind a new symlink', async () => {
    const [old, fresh] = [await put('old'), await put('fresh')];
    await out.stage({ moved: old, linked: old, 'd/f': old, 'like/f': old });
    await sh('mkdir aside; mv moved d aside; ln linked aside');
    await out.stage({ moved: fresh, linked: fresh, 'd/f': fresh, 'e/f': fresh });
    await out.finish();
    await sh('rm -rf d e; mv -f aside/moved aside/d .; ln -f aside/linked .; ln -s like e; sleep .01');
    await out.start();
    assert.deepEqual(await out.stat('moved', 'linked', 'd/f', 'e/f'), ['file', 'file', 'file', 'file']);
    await out.stage({ 'd/f': fresh });
    assert.deepEqual(await out.stat('d/f', 'like/f'), [fresh, old]);
  });

  it('keeps outputs, with modes and times, and the running build through kill -9', async () => {
    const digest = await put('lazy');
    await out.stage({ 'd/lazy': digest });
    await sh('echo final >final; echo open >open; chmod 640 open; touch -d @1234567890.123456789 d/lazy');
    await out.finalize({ final: digestOf('final\n') });
    const look = () => sh('find . -printf "%p %i %m %s %T@\\n" | sort; cat d/lazy final open');
    const before = await look();
    await restart({ kill: true });
    assert.equal(await look(), before);
    await out.stage({ after: digest });
    assert.deepEqual(await out.stat('d/lazy', 'final', 'after'), [digest, digestOf('final\n'), digest]);
  });

  it('empties an output path at Clean, and frees what it held', async () => {
    const poolFiles = async () =>
      Number(
        await world.daemon.shell(`find '${world.daemon.cacheDirectory}/pool' -type f -size 777c | wc -l`),
      );
    await out.stage({ 'd/lazy': await put('lazy') });
    await sh('mkdir d/e; for n in 1 2 3; do head -c 777 /dev/zero >d/e/$n; done; find . >/dev/null');
    assert.equal(await poolFiles(), 3);
    await out.clean();
    await world.daemon.shell(`test ! -e '${out.path}'; ! ls '${out.prefix}' | grep ${out.id}`);
    await assert.rejects(out.stat('d'), { code: Code.FAILED_PRECONDITION });
    await eventually('the pool is empty', async () => (await poolFiles()) === 0);
    await out.start();
    assert.equal(await sh('ls -A'), '');
    await new OutputClient(world.client, world.daemon.mountPath).clean();
  });

  it('ends a forgotten build when the next starts', async () => {
    const forgotten = Object.assign(new OutputClient(world.client, '', out.id), { buildId: out.buildId });
    await out.start();
    await assert.rejects(forgotten.stat('x'), { code: Code.FAILED_PRECONDITION, message: /is not running/ });
    await assert.rejects(forgotten.finish(), { code: Code.FAILED_PRECONDITION });
    await out.finish();
    await out.finish();
    await assert.rejects(out.stage({}), { code: Code.FAILED_PRECONDITION });
  });

  it('refuses a StartBuild that it cannot serve, with the cause', async () => {
    const refused = (fields, message) =>
      assert.rejects(out.start(fields), { code: Code.INVALID_ARGUMENT, message });
    await refused({ version: 2 }, /version 1 .* not 2/);
    await refused({ outputBaseId: '../scratch' }, /not an output base id/);
    await refused({ buildId: '' }, /build id is empty/);
    await refused({ args: undefined }, /expected a .*StartBuildArgs/);
  });

  it('removes at StartBuild the files that nobody has, and keeps those that are here', async () => {
    await out.stage({
      lost: digestOf('nobody has this'),
      held: await put('read before the loss'),
      empty: digestOf(''),
    });
    await sh('cat held; echo local >local');
    await out.finalize({ local: digestOf('local\n') });
    await world.casd.restart();
    await new Promise((resolve) => setTimeout(resolve, 1100));
    await out.start();
    assert.equal(await sh('ls; cat held local'), 'empty\nheld\nlocal\nread before the losslocal\n');
  });

  it('removes nothing when the cluster cannot be asked', async () => {
    await out.stage({ unknown: digestOf('who knows') });
    world.cluster.inject('findMissingBlobs', { code: Code.UNAVAILABLE });
    await out.start();
    assert.equal(await sh('ls'), 'unknown\n');
  });
});
