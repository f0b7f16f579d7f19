import assert from 'node:assert/strict';
import { spawnSync } from 'node:child_process';

describe('createLog', () => {
  it('has written its JSON lines to standard error by the time of a kill', () => {
    const script = `
      import { createLog } from '${import.meta.resolve('#clientd/base/log.js')}';
      const log = createLog('info');
      log.debug('hidden');
      log.warn({ count: 2 }, 'shown');
      process.kill(process.pid, 'SIGKILL');`;
    const { stdout, stderr } = spawnSync(process.execPath, ['--input-type=module', '-e', script], {
      encoding: 'utf8',
    });
    const { time, ...line } = JSON.parse(stderr);
    assert.deepEqual(line, { level: 'warn', count: 2, msg: 'shown' });
    assert.equal(new Date(time).toISOString(), time);
    assert.equal(stdout, '');
  });
});
