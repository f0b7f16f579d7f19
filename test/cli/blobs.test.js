import assert from 'node:assert/strict';
import { existsSync, mkdirSync, readFileSync, readdirSync, symlinkSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { encode, re } from '#clientd/reapi/messages.js';
import { ActionCache } from '#clientd/reapi/methods.js';
import { findOnPath } from '../../scripts/test-tools.js';
import { blobName, digestOf, encodeFolder, noise, putFolder } from '../fixtures/blobs.js';
import { requireBuildGrid } from '../fixtures/buildgrid.js';
import { useMountedDaemon } from '../fixtures/mounted-daemon.js';
import { OutputClient } from '../fixtures/output-client.js';

const MAIN = fileURLToPath(new URL('../../dist/cli/main.js', import.meta.url));
const NODE_MODULES = fileURLToPath(new URL('../../node_modules/', import.meta.url));

describe('the commands for blobs', function () {
  this.timeout(180_000);
  const world = useMountedDaemon();
  const SLOW = { timeoutMs: 170_000 };
  const clientd = (...args) =>
    world.daemon.run(process.execPath, [MAIN, ...args.map(String)], { check: false, ...SLOW });
  const at = (name) => join(world.daemon.home, name);

  async function output(...args) {
    const { code, stdout, stderr } = await clientd(...args);
    assert.equal(code, 0, stderr);
    return stdout;
  }

  const report = async (...args) => JSON.parse(await output(...args, '--json'));

  async function refuses(args, code, pattern) {
    const ended = await clientd(...args);
    assert.match(ended.stderr, pattern);
    assert.equal(ended.code, code);
  }

  function writeFiles(name, files) {
    for (const [path, content] of Object.entries(files)) {
      mkdirSync(dirname(at(`${name}/${path}`)), { recursive: true });
      writeFileSync(at(`${name}/${path}`), content);
    }
    return at(name);
  }

  it('gives back node_modules exactly, with few open files', async () => {
    const limited = `ulimit -n 200; clientd() { '${process.execPath}' '${MAIN}' "$@" --instance local; }`;
    const listing = `list() { (cd "$1" && find . -printf '%p %y %l\\n' -type f -perm /111 -print | sort); }`;
    await world.daemon.shell(
      `${limited}; ${listing}
      clientd download "$(clientd upload '${NODE_MODULES}')" ~/modules
      diff -r --no-dereference '${NODE_MODULES}' ~/modules
      diff <(list '${NODE_MODULES}') <(list ~/modules)`,
      SLOW,
    );
  });

  it('gives node_modules the digest that bgd does', async function () {
    requireBuildGrid(this);
    const args = [
      'cas',
      '--remote',
      world.daemon.url,
      '--instance-name',
      'local',
      'upload-dir',
      NODE_MODULES,
    ];
    const { stdout } = await world.daemon.run(findOnPath('bgd'), args, SLOW);
    const [, expected] = /digest=\[(.*)\]\s*$/.exec(stdout);
    assert.equal(await output('upload', '--instance', 'local', NODE_MODULES), `${expected}\n`);
  });

  it('gives a fixed tree the digest that BuildGrid 0.9.1 gave it', async () => {
    // The last two names sort one way in UTF-8, and the other way in UTF-16.
    const root = writeFiles('fixed', { 'a.txt': 'hello\n', Z: '', '～': '1', '😀': '2' });
    mkdirSync(join(root, 'sub/empty'), { recursive: true });
    writeFileSync(join(root, 'sub/run'), '#!/bin/sh\n', { mode: 0o755 });
    assert.equal(
      await output('upload', root),
      '2a5e350cfb2a147aee12fe4b13e73c532d1fa03647c3aa8c24f6dc932741d431/385\n',
    );
  });

  it('uploads only what is missing, and saves one file', async () => {
    const large = noise('large', 5_000_000);
    const root = writeFiles('partly', { large, small: 'small' });
    const first = await report('upload', join(root, 'large'));
    assert.deepEqual([first.digest, first.movedBytes], [String(digestOf(large)), large.length]);
    const second = await report('upload', root);
    assert.equal(second.presentBytes, large.length);
    assert.equal(second.movedBytes, second.requestedBytes - large.length);
    assert.deepEqual(await world.upstream.findMissing([digestOf(large), digestOf('small')]), []);
    await output('download', '--type', 'file', first.digest, at('saved'));
    assert.ok(readFileSync(at('saved')).equals(large));
  });

  it('excludes, and treats symlinks as told', async () => {
    const root = writeFiles('choices', { 'a/x.o': '1', 'a/y': '2', 'out/z': '3' });
    symlinkSync('a/y', join(root, 'link'));
    const upload = ['upload', root, '--exclude', '*.o', '--exclude', '/out/', '--symlinks'];
    for (const [choice, more] of Object.entries({
      keep: { link: { $link: 'a/y' } },
      follow: { link: '2' },
      skip: {},
    })) {
      assert.equal(await output(...upload, choice), `${encodeFolder({ a: { y: '2' }, ...more }).root}\n`);
    }
    await refuses([...upload, 'error'], 1, /link" is a symlink/);
    symlinkSync('..', join(root, 'a/up'));
    await refuses([...upload, 'follow'], 1, /up" leads back/);
    await world.daemon.run('mkfifo', [join(root, 'pipe')]);
    await refuses([...upload, 'keep'], 1, /pipe" is not a file/);
  });

  it('takes every spelling of a digest', async () => {
    const { root } = await putFolder(world.upstream, { sub: { file: 'spelt' } });
    const digest = digestOf('spelt');
    const blobs = `${world.daemon.mountPath}/cas/blobs`;
    const spellings = [
      digest,
      blobName(digest),
      `bytestream://${new URL(world.cluster.url).host}/blobs/${digest}`,
      `bytestream:///${world.daemon.socketPath}/blobs/${digest}`,
      `${blobs}/file/${blobName(digest)}`,
      `${blobs}/directory/${blobName(root)}/sub/file`,
    ];
    for (const spelling of spellings) assert.equal(await output('cat', spelling), 'spelt');
    assert.match(
      await output('show', `${blobs}/directory/${blobName(root)}/sub`),
      new RegExp(`^file +${digest} +file$`, 'm'),
    );
    await refuses(['cat', `bytestream://unknown.invalid/blobs/${digest}`], 2, /no cluster is configured/);
    await refuses(['cat', 'nonsense'], 2, /neither a digest nor a path/);
    await refuses(['cat', digestOf('absent')], 1, new RegExp(digestOf('absent').hash));
  });

  it("takes a lazy output, by its build's route", async () => {
    const digest = await world.client.put('built here', { instance: 'local/built' });
    const out = new OutputClient(world.client, world.daemon.mountPath);
    await out.start({ instance: 'local/built' });
    await out.stage({ lazy: digest });
    symlinkSync(out.path, at('bazel-out'));
    assert.equal(await output('cat', at('bazel-out/lazy')), 'built here');
    const lazy = JSON.stringify(at('bazel-out/lazy'));
    const script = `const { resolveDigestArgument } = await import('${dirname(MAIN)}/digest-argument.js');
      console.log((await resolveDigestArgument(${lazy})).instance);`;
    const { stdout } = await world.daemon.run(process.execPath, ['--input-type=module', '-e', script]);
    assert.equal(stdout, 'local/built\n');
    await out.clean();
  });

  it('shows an action with its command and result', async () => {
    const { root, tree } = await putFolder(world.client, { sub: { 'in\x1b': 'put' } });
    const command = await world.client.put(
      encode(re.Command, { arguments: ['echo', 'a b'], outputPaths: ['o'] }),
    );
    const action = await world.client.put(
      encode(re.Action, { commandDigest: command, inputRootDigest: root }),
    );
    await refuses(['show', '--type', 'result', action], 1, /no result is cached/);
    const actionResult = {
      outputFiles: [{ path: 'o', digest: digestOf('put') }],
      executionMetadata: { worker: 'w' },
    };
    await world.client.unary(ActionCache.updateActionResult, { actionDigest: action, actionResult });

    assert.match(await output('show', action), /^Action .*Arguments +echo 'a b'\n.*Exit code +0\nFiles +o /s);
    const json = await report('show', action);
    assert.deepEqual([json.command.arguments, json.result.outputFiles[0].path], [['echo', 'a b'], 'o']);
    const result = await world.client.put(encode(re.ActionResult, actionResult));
    for (const [type, digest] of Object.entries({ command, directory: root, tree, result })) {
      assert.equal((await report('show', digest)).type, type);
    }
    assert.match(await output('show', tree), / sub\/in\\x1b$/m);
    await refuses(['show', digestOf('put')], 2, /clientd cat/);
  });

  it('compares a directory with a tree, without the folders that they share', async () => {
    const same = { only: 'never uploaded' };
    const before = encodeFolder({ same, gone: '1', sub: { run: '2' } });
    const after = await putFolder(world.client, { same: {}, added: {} });
    await world.client.put(before.blobs.at(-2));
    const changed = encodeFolder({ same, new: {}, sub: { run: { $file: '2', isExecutable: true } } });
    await world.client.put(changed.blobs.at(-1));
    await refuses(['diff', before.root, changed.tree], 2, /comparing the folder "sub"/);
    await putFolder(world.client, { run: '2' });
    const { code, stdout } = await clientd('diff', before.root, changed.tree);
    assert.deepEqual([code, stdout], [1, '- gone\n+ new/\n~ sub/run  file -> executable\n']);
    assert.equal(await output('diff', after.root, after.tree), '');
  });

  it('downloads into no folder that has entries, and leaves no part of a file', async () => {
    const { root, blobs } = encodeFolder({ lost: noise('lost', 1_000_000) });
    await world.client.put(blobs.at(-2));
    await refuses(['download', root, writeFiles('full', { a: '1' })], 1, /not an empty folder/);
    await refuses(['download', root, at('partial')], 1, /downloading ".*lost"/);
    assert.deepEqual(readdirSync(at('partial')), []);
    await refuses(['download', digestOf('absent'), at('never')], 1, /the daemon/);
    const escaping = await putFolder(world.client, { '../never': 'out' });
    await refuses(['download', escaping.root, at('escape')], 2, /illegal name "..\/never"/);
    assert.ok(!existsSync(at('never')));
  });
});
