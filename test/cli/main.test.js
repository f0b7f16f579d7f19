import assert from 'node:assert/strict';
import { existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { readyMessage } from '#clientd/cli/ready-message.js';
import { run } from '../fixtures/child.js';
import { createDaemon } from '../fixtures/daemon.js';

describe('the clientd command', () => {
  let daemon;
  beforeEach(async () => (daemon = await createDaemon()));
  afterEach(() => daemon.close());

  async function clientd(...args) {
    const child = daemon.spawnClientd(args);
    const { code } = await child.wait();
    return { code, stdout: child.stdout, stderr: child.stderr };
  }

  it('prints its version', async () => {
    const { version } = JSON.parse(readFileSync(new URL('../../package.json', import.meta.url), 'utf8'));
    assert.deepEqual(await clientd('--version'), { code: 0, stdout: `${version}\n`, stderr: '' });
  });

  it('shows an example in its help', async () => {
    const { code, stdout } = await clientd('serve', '--help');
    assert.equal(code, 0);
    assert.match(stdout, /clientd serve --config/);
  });

  it('exits with 2 on an unknown command', async () => {
    const { code, stderr } = await clientd('srve');
    assert.equal(code, 2);
    assert.match(stderr, /Did you mean serve/);
  });

  it('fails when its output cannot be written', async () => {
    const main = join(daemon.project, 'dist/cli/main.js');
    const said = await daemon.shell(
      `"${daemon.node}" "${main}" config show --json 2>&1 >/dev/full || echo $?`,
    );
    assert.match(said, /^clientd: writing the output: ENOSPC.*\n1\n$/);
  });

  it('keeps the text of an error from driving the terminal', async () => {
    const { stderr } = await clientd('serve', '--config', '/nowhere/\x1b[2J.json');
    assert.match(stderr, /nowhere/);
    assert.ok(!stderr.includes('\x1b'));
  });

  it('exits with 2 on a bad config, before it makes anything', async () => {
    daemon.configure({ cache: { maxSize: 'lots' } });
    const { code, stderr } = await clientd('serve', '--config', daemon.configFile);
    assert.equal(code, 2);
    assert.match(stderr, /^clientd: \/.*\/config\.json: cache\.maxSize: "lots" is not a size.*\n$/);
    assert.equal(existsSync(daemon.cacheDirectory), false);
  });
});

describe('readyMessage', () => {
  it('prints flags that a shell reads back as they were', async () => {
    const home = "/home/o'neil $x";
    const text = readyMessage({ clusters: [], socketPath: `${home}/grpc` }, { mountPath: `${home}/m` });
    const words = [...text.matchAll(/^ {2}build (.*)$/gm)].map(([, word]) => word);
    const { stdout } = await run('sh', ['-c', `printf '%s\\n' ${words.join(' ')}`]);
    assert.deepEqual(stdout.trimEnd().split('\n'), [
      `--remote_executor=unix:${home}/grpc`,
      `--experimental_remote_output_service=unix:${home}/grpc`,
      `--experimental_remote_output_service_output_path_prefix=${home}/m/outputs`,
    ]);
  });

  it('says which instance name reaches each cluster', () => {
    const clusters = [{ prefix: 'eu', url: 'grpcs://eu.example.com' }];
    const text = readyMessage({ clusters, socketPath: '/s' }, {});
    assert.match(text, /grpcs:\/\/eu\.example\.com, with --remote_instance_name=eu/);
    assert.doesNotMatch(text, /output_service/);
  });
});
