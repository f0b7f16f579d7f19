import assert from 'node:assert/strict';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { systemClock } from '#clientd/base/clock.js';
import { CacheLock } from '#clientd/daemon/cache-lock.js';
import { Child } from '../fixtures/child.js';
import { temporaryDirectory } from '../fixtures/temporary.js';

describe('CacheLock', () => {
  let directory;
  const acquire = (clock = systemClock) => CacheLock.acquire(directory, clock);
  const heldByUs = { message: new RegExp(`\\(pid ${process.pid}\\)`) };
  beforeEach(() => (directory = temporaryDirectory()));

  it('has one holder at a time, and names it', async () => {
    const lock = await acquire();
    await assert.rejects(acquire(), heldByUs);
    lock.release();
    (await acquire()).release();
  });

  it('is not kept by a child that outlives its holder', async () => {
    const lock = await acquire();
    const child = new Child('sleep', ['60']);
    lock.release();
    try {
      await assert.doesNotReject(async () => (await acquire()).release());
    } finally {
      await child.stop();
    }
  });

  it('is free whatever pid the file holds', async () => {
    writeFileSync(join(directory, 'lock'), `${process.ppid}\nand more`);
    const lock = await acquire();
    await assert.rejects(acquire(), heldByUs);
    lock.release();
  });

  it('waits for a new holder to write its pid', async () => {
    const lock = await acquire();
    writeFileSync(join(directory, 'lock'), '');
    const sleep = async () => writeFileSync(join(directory, 'lock'), `${process.pid}\n`);
    await assert.rejects(acquire({ sleep }), heldByUs);
    lock.release();
  });
});
