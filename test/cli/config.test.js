import assert from 'node:assert/strict';
import { writeFileSync } from 'node:fs';
import { spawnSync } from 'node:child_process';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { temporaryDirectory } from '../fixtures/temporary.js';

const MAIN = fileURLToPath(import.meta.resolve('#clientd/cli/main.js'));

describe('clientd config', () => {
  let home;
  beforeEach(() => (home = temporaryDirectory()));

  function config(...args) {
    const options = { cwd: home, env: { HOME: home, TOKEN: 'hunter2' }, encoding: 'utf8', timeout: 30_000 };
    return spawnSync(process.execPath, [MAIN, 'config', ...args], options);
  }

  it('shows the defaults when there is no file', () => {
    assert.equal(JSON.parse(config('show', '--json').stdout).mount.path, `${home}/clientd`);
  });

  it('shows no secret, in text that is a valid config', () => {
    const headers = { a: 'hunter2', b: { env: 'TOKEN' }, c: { env: 'UNSET' } };
    const cluster = { url: 'a.test', proxy: 'http://me:hunter2@p.test', headers };
    writeFileSync(join(home, 'a.json'), JSON.stringify({ clusters: { x: cluster } }));
    const { stdout } = config('show', 'a.json');
    assert.ok(!stdout.includes('hunter2') && !stdout.includes(btoa('me:hunter2')));
    writeFileSync(join(home, 'b.json'), stdout);
    const checked = config('check', 'b.json');
    assert.equal(checked.status, 0);
    assert.match(
      checked.stdout,
      /is valid, with 1 cluster\.\nwarning: .*REDACTED.*\nwarning: .*\$UNSET.*\n$/,
    );
  });

  it('names each fault, and exits with 2', () => {
    writeFileSync(join(home, 'a.json'), '{"maxSize": "1G"}');
    const fault = `${home}/a.json: maxSize: unknown key; it belongs at cache.maxSize or clusters.NAME.uploadQueue.maxSize`;
    const text = config('check', 'a.json');
    assert.deepEqual([text.status, text.stderr], [2, `clientd: ${fault}\n`]);
    const json = config('check', '--json', 'a.json');
    assert.deepEqual([json.status, JSON.parse(json.stdout).errors], [2, [fault]]);
  });
});
