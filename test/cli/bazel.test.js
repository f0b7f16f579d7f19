import assert from 'node:assert/strict';
import { mkdirSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { BazelArguments } from '#clientd/cli/bazel-arguments.js';
import { startDaemon } from '../fixtures/daemon.js';
import { createHome } from '../fixtures/home.js';
import { requireFuse } from '../fixtures/tools.js';

describe('BazelArguments', () => {
  const parse = (line) => new BazelArguments(line.split(' '), '/h');

  it("puts flags after the command and before the user's, and expands only addresses", () => {
    const args = parse(
      '--output_base build run --remote_cache unix:~/s --bes_backend=unix://~/b --x=unix:~/x //a -- --remote_cache=unix:~/s',
    );
    assert.equal(
      args.with(['--ours']).join(' '),
      '--output_base build run --ours --remote_cache unix:/h/s --bes_backend=unix:/h/b --x=unix:~/x //a -- --remote_cache=unix:~/s',
    );
  });

  it("yields to the user's choice of cache or executor", () => {
    const flagsOf = (line) => parse(line).flagsFor({ socketPath: '/s', canExecute: true });
    assert.deepEqual(flagsOf('build'), ['--remote_executor=unix:/s']);
    assert.deepEqual(flagsOf('build --remote_executor='), ['--remote_cache=unix:/s']);
    assert.deepEqual(flagsOf('build --remote_cache=grpc://elsewhere'), []);
  });
});

describe('clientd bazel', () => {
  let user, bin;
  beforeEach(async () => {
    user = await createHome();
    bin = join(user.home, 'bin');
    mkdirSync(bin);
  });
  afterEach(() => user.close());

  const write = (name, text) => writeFileSync(join(user.home, name), text);
  const wordsOf = async (...args) =>
    (await user.clientd(['bazel', ...args], { env: { PATH: `${bin}:${process.env.PATH}` } })).stdout;
  const asksForLog = async (...args) =>
    (await wordsOf(...args)).includes(`--execution_log_compact_file=${user.cacheDirectory}/execution-logs/`);

  it('hands over arguments, input and the exit code', async () => {
    symlinkSync('/bin/sh', join(bin, 'bazelisk'));
    const args = ['bazel', '-c', 'read line; echo "$line $0"; exit 7', '--version'];
    const { code, stdout } = await user.clientd(args, { env: { PATH: bin }, input: 'in\n', check: false });
    assert.deepEqual({ code, stdout }, { code: 7, stdout: 'in --version\n' });
  });

  it('asks for an execution log, unless the user has a log or Bazel is too old', async () => {
    symlinkSync('/bin/echo', join(bin, 'bazel'));
    write('MODULE.bazel', '');
    write('.bazelrc', 'build:ci --config=logs\ntest:logs --execution_log_json_file=/x\n');
    assert.equal(await asksForLog('build'), false, 'an unknown version');
    write('.bazelversion', '7.3.2');
    assert.equal(await asksForLog('build'), false);
    write('.bazelversion', '7.4.0');
    assert.equal(await asksForLog('build'), true);
    assert.equal(await asksForLog('test', '--config', 'ci'), false);
    assert.equal(await asksForLog('build', '--execution_log_compact_file='), false);
    assert.equal(await asksForLog('info'), false);
  }).timeout(60_000);

  it('asks for no execution log that would download lazy outputs', async function () {
    requireFuse(this);
    const cluster = await startDaemon({ config: { mount: false } });
    try {
      symlinkSync('/bin/echo', join(bin, 'bazel'));
      mkdirSync(join(user.home, '.config/clientd'), { recursive: true });
      write('.config/clientd/clientd.json', JSON.stringify({ clusters: { '': cluster.url } }));
      write('MODULE.bazel', '');
      write('.bazelversion', '9.0.0');
      const OPTION = '--unix_digest_hash_attribute_name';
      const firstWord = async (...args) => (await wordsOf(...args)).split(' ')[0];
      assert.equal(await asksForLog('build'), true);
      assert.equal(await firstWord('build'), `${OPTION}=user.clientd.hash.sha256`);
      assert.equal(
        await firstWord('--digest_function=BLAKE3', 'query', 'x'),
        `${OPTION}=user.clientd.hash.blake3`,
      );
      assert.equal(await asksForLog('build', '--remote_instance_name=local'), true);
      assert.equal(await firstWord('build', '--remote_instance_name=local'), 'build');
      for (const line of [
        '--host_jvm_args=-Dbazel.DigestFunction=BLAKE3',
        '--host_jvm_args -Dbazel.DigestFunction=BLAKE3',
        '--digest_function BLAKE3',
      ]) {
        write('.bazelrc', `startup ${line}\n`);
        assert.doesNotMatch(await wordsOf('build'), /hash\.sha256|hash\. /, line);
      }
      write('.bazelrc', `startup ${OPTION}=user.other\n`);
      assert.equal(await asksForLog('build'), false);
      assert.equal(await asksForLog('--ignore_all_rc_files', 'build'), true);
      write('.bazelrc', `startup ${OPTION}=user.checksum.sha256\n`);
      assert.equal(await asksForLog('build'), true);
      assert.equal(await firstWord('build'), 'build');
    } finally {
      await cluster.close();
    }
  }).timeout(60_000);

  it('gives no Output Service to a Bazel that would refuse it', async function () {
    requireFuse(this);
    symlinkSync('/bin/echo', join(bin, 'bazel'));
    write('MODULE.bazel', '');
    write('.bazelversion', '7.2.0');
    assert.match(await wordsOf('build'), /output_service/);
    write('.bazelversion', '6.5.0');
    assert.match(await wordsOf('build'), /^build --remote_(?!.*output_service)/);
  }).timeout(60_000);

  it('exits with 127 when there is no Bazel', async () => {
    const { code, stderr } = await user.clientd(['bazel', 'version'], { env: { PATH: bin }, check: false });
    assert.equal(code, 127);
    assert.match(stderr, /neither bazel nor bazelisk/);
  });
});
