import assert from 'node:assert/strict';
import { existsSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { KEEPER_LOCK, hasEnded, lockHolder } from '#clientd/cli/daemon-process.js';
import { createHome } from '../fixtures/home.js';
import { requireTakeover } from '../fixtures/kept-daemon.js';
import { requireFuse } from '../fixtures/tools.js';

describe('clientd start and stop, in the background', function () {
  let user;
  before(function () {
    requireFuse(this);
  });
  beforeEach(async () => (user = await createHome()));
  afterEach(() => user.close());

  it('starts one daemon for two starts at once, and stops it', async () => {
    const [{ pid }, second] = await Promise.all([user.json(['start']), user.json(['start'])]);
    assert.equal(second.pid, pid);
    assert.equal((await user.json(['start'])).outcome, 'running');
    await user.clientd(['stop', '--dead-mount-only']);
    assert.equal(await user.isMounted(), true);

    assert.deepEqual(await user.json(['stop']), { stopped: true, pid, clearedMounts: [] });
    assert.equal(hasEnded(pid), true);
    assert.equal(await user.isMounted(), false);
    assert.equal(existsSync(join(user.cacheDirectory, 'clean.bazelrc')), false);
    assert.match(readFileSync(join(user.cacheDirectory, 'clientd.log'), 'utf8'), /"msg":"stopped"/);
    assert.equal((await user.clientd(['stop'])).stdout, 'clientd is not running.\n');
  });

  it('keeps its log small while it runs', async () => {
    await user.clientd(['start']);
    const log = join(user.cacheDirectory, 'clientd.log');
    writeFileSync(log, Buffer.alloc(9 << 20));
    await user.clientd(['reload']);
    assert.match(readFileSync(log, 'utf8'), /^{.*"reloaded the config"}\n$/);
    assert.equal(readFileSync(`${log}.1`).length, 9 << 20);
  });

  it('starts the daemon again after a crash, and on restart, on the same mount', async function () {
    requireTakeover(this);
    const { pid } = await user.json(['start']);
    process.kill(pid, 'SIGKILL');
    while (!hasEnded(pid)) await sleep(20);
    const second = await user.json(['start']);
    const third = await user.json(['restart']);
    assert.deepEqual([second.outcome, third.outcome], ['running', 'restarted']);
    assert.equal(new Set([pid, second.pid, third.pid]).size, 3);
    assert.equal((await user.json(['status'])).takeover.wasTakenOver, true);
  });

  it('clears what a killed daemon left', async () => {
    const { pid } = await user.json(['start']);
    assert.equal(lockHolder(user.cacheDirectory), pid);
    process.kill(lockHolder(user.cacheDirectory, KEEPER_LOCK), 'SIGKILL');
    process.kill(pid, 'SIGKILL');
    while (!hasEnded(pid)) await sleep(20);
    assert.equal(existsSync(join(user.cacheDirectory, 'clean.bazelrc')), true);
    assert.deepEqual((await user.json(['stop', '--dead-mount-only'])).clearedMounts, [user.mountPath]);
    assert.equal(await user.isMounted(), false);
    assert.equal(existsSync(join(user.cacheDirectory, 'clean.bazelrc')), false);
  });

  it('says why the daemon did not start', async () => {
    mkdirSync(join(user.home, '.config/clientd'), { recursive: true });
    writeFileSync(join(user.home, '.config/clientd/clientd.json'), '{"cache": {"maxSize": "lots"}}');
    const { code, stderr } = await user.clientd(['start'], { check: false });
    assert.equal(code, 2);
    assert.match(stderr, /did not start:\n.*cache\.maxSize: "lots" is not a size/);
  });
});
