import assert from 'node:assert/strict';
import { DigestFunction } from '#clientd/reapi/digest-function.js';
import { encode, re } from '#clientd/reapi/messages.js';
import { ActionCache } from '#clientd/reapi/methods.js';
import { putAction } from '../fixtures/actions.js';
import { blobName, digestOf, encodeFolder, putFolder } from '../fixtures/blobs.js';
import { eventually, forEachDriver, useMountedDaemon } from '../fixtures/mounted-daemon.js';

forEachDriver('the kinds and listings of cas/', (driver) => {
  const clusters = { 'team/a': 'grpc://127.0.0.1:1' };
  const world = useMountedDaemon({ driver, ordinaryUser: true, config: { clusters } });
  const sh = (script) => world.daemon.shell(`cd "$MOUNT/cas/blobs"\n${script}`);
  const ls = async (path) => (await sh(`ls -A ${path}`)).split('\n').slice(0, -1);

  it('lists routes and instances in use, and no name that was only probed', async () => {
    await sh('test ! -e ../.git; test ! -e ../local/.hidden; ls ../probed/blobs/file');
    assert.deepEqual(await ls('..'), ['blobs', 'local', 'team']);
    assert.deepEqual(await ls('../team'), ['a', 'blobs']);
    assert.deepEqual(await ls('md5'), ['action', 'command', 'directory', 'executable', 'file', 'tree']);
    await world.client.put('x', { instance: 'local/.hidden/deep' });
    await world.client.put('x', { instance: 'local/../up' });
    await sh(`stat ../typed/blobs/file/${blobName(digestOf('x'))}`);
    await eventually('an instance is listed', async () => (await ls('..')).includes('typed'));
    assert.deepEqual(await ls('../local'), ['.hidden', 'blobs']);
    assert.match(await sh('find ..'), /^\.\.\/local\/\.hidden\/deep\/blobs\/blake3\/tree$/m);
  });

  it('serves every kind with every digest function', async () => {
    for (const fn of DigestFunction.all) {
      const options = { fn, instance: 'local/fn' };
      const inputs = { d: { f: `#!/bin/sh\necho ${fn.name}` } };
      const { tree } = await putFolder(world.client, inputs, options);
      const spec = { command: { arguments: ['/bin/echo', fn.name] }, inputs };
      const { action, command, root } = await putAction(world.client, spec, options);
      const file = blobName(digestOf(inputs.d.f, fn));
      for (const folder of fn.isImplied ? [fn.name, '.'] : [fn.name]) {
        const printed = await sh(`cd ../local/fn/blobs/${folder}
          sh file/${file}; executable/${file}; command/${blobName(command)}
          sh directory/${blobName(root)}/d/f; sh tree/${blobName(tree)}/d/f; sh action/${blobName(action)}/inputs/d/f`);
        assert.equal(printed, `${fn.name}\n`.repeat(6));
      }
    }
  });

  for (const kind of ['directory', 'tree']) {
    it(`shows the symlinks, modes and times of a ${kind}`, async () => {
      const at = (seconds) => ({ mtime: { seconds } });
      const { root, tree } = await putFolder(world.upstream, {
        $properties: at(100),
        d: { $properties: at(200), x: { $file: kind, isExecutable: true, nodeProperties: at(300) } },
        l: { $link: 'd/x', nodeProperties: at(400) },
        m: { $file: 'm', nodeProperties: { unixMode: { value: 0o4640 } } },
      });
      const digest = kind === 'tree' ? tree : root;
      const folder = `${kind}/${blobName(digest)}`;
      assert.equal(
        await sh(`stat -c '%a %Y' ${folder}{,/d,/d/x,/l,/m}; readlink ${folder}/l; cat sha256/${folder}/l`),
        `755 100\n755 200\n555 300\n777 400\n640 946684800\nd/x\n${kind}`,
      );
      assert.equal(world.cluster.downloads(digest), 1);
      assert.equal(world.cluster.downloads(root), kind === 'tree' ? 0 : 1);
    });
  }

  it('lists what was used lately, and downloads nothing for it', async () => {
    const { root, tree } = encodeFolder({ never: 'uploaded' });
    const { action, command } = await putAction(world.upstream, { command: { arguments: ['listed'] } });
    const used = { action, command, directory: root, tree, file: root, executable: root };
    await sh('ls action command directory tree file executable');
    await assert.rejects(
      world.client.unary(ActionCache.getActionResult, { actionDigest: action.toMessage() }),
    );
    const paths = Object.entries(used).map(([kind, digest]) => `${kind}/${blobName(digest)}`);
    await sh(`stat ${paths.slice(1).join(' ')}`);
    world.cluster.resetCounts();
    for (const [kind, digest] of Object.entries(used)) {
      await eventually(`${kind} lists it`, async () => (await ls(kind)).includes(blobName(digest)));
      assert.ok((await sh(`ls -l ${kind} sha256/${kind} | grep -c ${digest.hash}`)) === '2\n', kind);
      assert.deepEqual(await ls(`md5/${kind}`), []);
    }
    assert.equal(world.cluster.calls(), 0);
  });

  it('bounds a listing, and resumes it without a repeat while it changes', async () => {
    const script = `
      const fs = require('node:fs');
      const use = (from, to) => { for (let n = from; n < to; n++) fs.statSync('a'.repeat(128) + '-' + n); };
      use(0, 300);
      const folder = fs.opendirSync('.', { bufferSize: 1 });
      const sizes = [];
      for (let entry; (entry = folder.readSync()); ) {
        if (sizes.push(Number(entry.name.slice(129))) === 1) use(300, 320);
      }
      console.log(JSON.stringify(sizes));`;
    const node = world.daemon.node;
    const sizes = JSON.parse(await sh(`cd ../local/many/blobs/file; ${node} - <<'END'\n${script}\nEND`));
    assert.deepEqual(
      sizes.slice(0, 256),
      Array.from({ length: 256 }, (_, n) => 44 + n),
    );
    assert.equal(new Set(sizes).size, sizes.length);
    assert.equal((await ls('../local/many/blobs/file')).length, 256);
  });

  it('gives EIO and a log line for a Directory or Tree that breaks the specification', async () => {
    const file = (name) => ({ name, digest: digestOf('').toMessage() });
    const cases = [
      ...['a/b', '../up', '.', '..', '', 'a\0'].map((name) => [{ files: [file(name)] }, /illegal name/]),
      [{ files: [file('x'.repeat(256))] }, /too long/],
      [{ files: [file('a')], symlinks: [{ name: 'a', target: 'b' }] }, /two entries/],
      [{ symlinks: [{ name: 'a', target: 'x'.repeat(5000) }] }, /illegal target/],
      [{ files: [{ name: 'a', digest: { hash: 'zz' } }] }, /not a sha256 hash/],
      [
        { directories: [{ name: 'd', digest: digestOf('lost').toMessage() }] },
        /lacks|not found|not have|missing/i,
      ],
    ];
    for (const [root, cause] of cases) {
      for (const [kind, bytes] of [
        ['directory', encode(re.Directory, root)],
        ['tree', encode(re.Tree, { root })],
      ]) {
        const path = `${kind}/${blobName(await world.upstream.put(bytes))}`;
        assert.match(await sh(`! find ${path} 2>&1`), /Input\/output error/);
        const logged = () => world.daemon.logLines.find((line) => line.path?.startsWith(`cas/blobs/${path}`));
        await eventually('it is logged', logged);
        assert.match(logged().cause, cause);
      }
    }
  });
});
