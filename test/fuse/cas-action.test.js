import assert from 'node:assert/strict';
import { Code } from '#clientd/base/status-error.js';
import { re, unpack } from '#clientd/reapi/messages.js';
import { ActionCache, Execution } from '#clientd/reapi/methods.js';
import { putAction } from '../fixtures/actions.js';
import { blobName, digestOf, putFolder } from '../fixtures/blobs.js';
import { eventually, forEachDriver, useMountedDaemon } from '../fixtures/mounted-daemon.js';
import { requireTools } from '../fixtures/tools.js';

const WITHOUT_RESULT = 'action.json\ncommand\ncommand.json\ninputs\n';

forEachDriver('an action in cas/, for an ordinary user', (driver) => {
  const world = useMountedDaemon({ driver, ordinaryUser: true, execution: true });

  /** Uploads an action, and gives ways to reach its folder and to set its result. */
  async function prepare(spec, instanceName = '') {
    const client = instanceName ? world.client : world.upstream;
    const digests = await putAction(client, spec, { instance: instanceName });
    const actionDigest = digests.action.toMessage();
    const folder = `"$MOUNT"/cas/${instanceName}/blobs/action/${blobName(digests.action)}`;
    const sh = (script) => world.daemon.shell(`A=${folder}; cd "$A"\n${script}`);
    return {
      ...digests,
      sh,
      shows: (script, text) => eventually(text, async () => (await sh(`${script} 2>&1 || :`)) === text),
      setResult: (actionResult) =>
        world.client.unary(ActionCache.updateActionResult, { instanceName, actionDigest, actionResult }),
    };
  }
  const named = (name, instance) => prepare({ command: { arguments: [name] } }, instance);

  it('reproduces a failed remote action, and downloads only what it reads', async () => {
    const tool = '#!/bin/sh\necho partial >out/dir/o\necho "$WHO: $(/bin/cat ../data)" >&2\nexit 3\n';
    const { action, sh } = await prepare({
      command: {
        arguments: ['./tool'],
        environmentVariables: [{ name: 'WHO', value: "it's" }],
        workingDirectory: 'w',
        outputPaths: ['out/dir/o'],
      },
      inputs: { data: 'broken', unread: 'never read', w: { tool: { $file: tool, isExecutable: true } } },
    });
    const operations = await world.client.collect(Execution.execute, { actionDigest: action.toMessage() });
    const { result } = unpack(re.ExecuteResponse, operations.at(-1).response);
    assert.equal(result.exitCode, 3);
    const stderr =
      result.stderrRaw.length > 0
        ? result.stderrRaw
        : await world.upstream.read(`${result.stderrDigest.hash}/${result.stderrDigest.sizeBytes}`);
    assert.equal(`${stderr}`, "it's: broken\n");
    assert.ok((await world.daemon.shell('ls "$MOUNT/cas/blobs/action"')).includes(blobName(action)));

    const printed = await sh(`cp -lr inputs "$MOUNT/scratch/again"; cd "$MOUNT/scratch/again"
      "$A/command" 2>&1 || echo $?; cat w/out/dir/o`);
    assert.equal(printed, `${stderr}3\npartial\n`);
    assert.equal(world.cluster.downloads(digestOf('broken')), 1);
    assert.equal(world.cluster.downloads(digestOf('never read')), 0);
  });

  for (const [index, copy] of [
    'cp -lr inputs',
    'cp -al inputs',
    'rsync -a --link-dest="$A/inputs" inputs/',
  ].entries()) {
    it(`downloads no file for ${copy}, and a write changes the copy alone`, async function () {
      requireTools(this, 'rsync');
      const inputs = { d: { f: copy }, g: `${copy}!`, l: { $link: 'd/f' } };
      const { sh } = await prepare({ command: { arguments: ['true'] }, inputs });
      const target = `"$MOUNT/scratch/copy${index}"`;
      await sh(`${copy} ${target}`);
      assert.equal(world.cluster.downloads(digestOf(copy)) + world.cluster.downloads(digestOf(inputs.g)), 0);
      const printed = await sh(`chmod u+w ${target}/d/f; echo + >>${target}/d/f
        cat ${target}/d/f inputs/d/f; stat -c %a inputs/d/f`);
      assert.equal(printed, `${copy}+\n${copy}444\n`);
    });
  }

  it('shows its messages, with true sizes, and lets them be linked', async () => {
    const { sh, command, root } = await named('é');
    assert.equal(await sh('ls'), WITHOUT_RESULT);
    assert.deepEqual(JSON.parse(await sh('cat command.json')), { arguments: ['é'] });
    const { commandDigest, inputRootDigest } = JSON.parse(await sh('cat action.json'));
    assert.deepEqual([commandDigest.hash, inputRootDigest.hash], [command.hash, root.hash]);
    const script = await sh('cat command');
    assert.ok(script.endsWith("'é'\n"));
    const stat = `555 ${Buffer.byteLength(script)} 946684800\n`;
    const printed = await sh(`L="$MOUNT/scratch/whole"; cp -al . "$L"; stat -c '%a %s %Y' command "$L/command"
      chmod u+w "$L/command"; echo more >>"$L/command"; cat "$L/command" command`);
    assert.equal(printed, `${stat}${stat}${script}more\n${script}`);
  });

  it('shows a result that appears later, and one that replaces it', async () => {
    const { sh, shows, setResult } = await named('later');
    assert.equal(await sh('ls; test ! -e stdout; test ! -e outputs'), WITHOUT_RESULT);
    const { root, tree } = await putFolder(world.upstream, { sub: { f: 'inner' } });
    const digest = (await world.upstream.put('blob')).toMessage();
    await setResult({
      outputFiles: [
        { path: 'a/b/x', digest, isExecutable: true },
        { path: 'a/t/sub/f', digest: digestOf('inner').toMessage() },
      ],
      outputDirectories: [
        { path: 'a/t', treeDigest: tree.toMessage() },
        { path: 'd', rootDirectoryDigest: root.toMessage() },
      ],
      outputSymlinks: [{ path: 'a/l', target: 'b/x' }],
      outputFileSymlinks: [{ path: 'a/l', target: 'b/x' }],
      stdoutRaw: Buffer.from('raw'),
      stderrDigest: digest,
    });
    await shows('ls', `${WITHOUT_RESULT}outputs\nresult.json\nstderr\nstdout\n`);
    const printed = await sh('test -x outputs/a/b/x; cat stdout stderr outputs/{a/l,a/t/sub/f,d/sub/f}');
    assert.equal(printed, 'rawblobblobinnerinner');

    await setResult({
      exitCode: 1,
      stdoutRaw: Buffer.from('second'),
      outputFiles: [{ path: 'new', digest }],
    });
    await shows('(cat stdout stderr; ls outputs; grep -c exitCode result.json)', 'secondnew\n1\n');
  });

  it('refuses outputs that would leave their folder or clash', async () => {
    const digest = digestOf('').toMessage();
    const files = (...paths) => ({ outputFiles: paths.map((path) => ({ path, digest })) });
    const results = [
      ...['../up', '/abs', 'a/../../up', 'a//b', '.', ''].map((path) => files(path)),
      files('twice', 'twice'),
      { ...files('l/below'), outputSymlinks: [{ path: 'l', target: '..' }] },
    ];
    for (const [index, result] of results.entries()) {
      const { sh, setResult } = await named(`bad${index}`, 'local');
      await setResult(result);
      assert.equal(await sh('ls'), `${WITHOUT_RESULT}result.error\nresult.json\nstderr\nstdout\n`);
      assert.match(
        await sh('! ls outputs 2>&1; cat result.error'),
        /Input\/output error\n.*(illegal path|clashes)/,
      );
    }
  });

  it('says why it has no script', async () => {
    const { sh } = await prepare({ command: { arguments: ['true'], workingDirectory: '..' } });
    assert.equal(await sh('ls'), 'action.json\ncommand.error\ncommand.json\ninputs\n');
    assert.match(
      await sh('! cat command 2>&1; cat command.error'),
      /Input\/output error\n.*leaves the input root/,
    );
  });

  for (const [what, fault, cause] of [
    ['refuses', { code: Code.UNAVAILABLE, message: 'overloaded' }, /overloaded/],
    ['stalls', { until: new Promise(() => {}) }, /no answer/],
  ]) {
    it(`shows the rest, and the reason, while the action cache ${what}`, async () => {
      const { action, sh, shows } = await named(what);
      world.cluster.inject('getActionResult', fault);
      assert.equal(await sh('ls'), `${WITHOUT_RESULT}result.error\n`);
      assert.match(await sh('cat result.error'), cause);
      assert.match(await sh('! cat result.json 2>&1'), /Input\/output error/);
      assert.match(world.daemon.logLines.find((line) => line.digest === `${action}`).cause, cause);
      world.cluster.heal();
      await shows('ls', WITHOUT_RESULT);
    });
  }
});
