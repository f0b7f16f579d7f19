import assert from 'node:assert/strict';
import { setTimeout } from 'node:timers/promises';
import { Code } from '#clientd/base/status-error.js';
import { blobName, noise } from '../fixtures/blobs.js';
import { eventually, useMountedDaemon } from '../fixtures/mounted-daemon.js';

const NEVER = new Promise(() => {});

/** A daemon that retries for this long, and what its tests share. */
function useDaemon(retryFor) {
  const world = useMountedDaemon({ config: { mount: { retryFor } } });
  const sh = (script) => world.daemon.shell(`cd "$MOUNT/cas/blobs/file"\n${script}`);
  return Object.assign(world, {
    put: (seed) => world.upstream.put(noise(seed, 5_000_000)),
    async assertReads(digest) {
      assert.equal(await sh(`sha256sum <${blobName(digest)}`), `${digest.hash}  -\n`);
    },
    async assertFails(digest, cause) {
      assert.match(await sh(`! cat ${blobName(digest)} 2>&1`), /^cat: .*Input\/output error\n$/);
      const logged = () => world.daemon.logLines.filter((line) => line.digest === `${digest}`);
      await eventually('it is logged', () => logged().length > 0);
      assert.deepEqual(
        logged().map(({ path }) => path),
        [`cas/blobs/file/${blobName(digest)}`],
      );
      assert.match(logged()[0].cause, cause);
    },
  });
}

describe('a read from cas/ with an hour to retry', () => {
  const world = useDaemon('1h');

  it('outlasts transient errors', async () => {
    const digest = await world.put('flaky');
    world.cluster.inject('read', { code: Code.UNAVAILABLE, times: 6 });
    await world.assertReads(digest);
    assert.equal(world.cluster.downloads(digest), 7);
  });

  for (const code of ['NOT_FOUND', 'UNAUTHENTICATED', 'PERMISSION_DENIED']) {
    it(`does not wait after ${code}`, async () => {
      world.cluster.inject('read', { code: Code[code], message: 'no such luck' });
      await world.assertFails(await world.put(code), /no such luck/);
    });
  }

  it('does not wait after wrong bytes', async () => {
    world.cluster.corrupt();
    await world.assertFails(await world.put('wrong'), /wrong bytes/);
  });

  it('holds up no other file', async () => {
    const [slow, quick] = await Promise.all([world.put('slow'), world.put('quick')]);
    let release;
    world.cluster.inject('read', { times: 1, until: new Promise((resolve) => (release = resolve)) });
    const reading = world.assertReads(slow);
    await eventually('the download began', () => world.cluster.downloads(slow) === 1);
    await world.assertReads(quick);
    release();
    await reading;
  });
});

describe('a read from cas/ with two seconds to retry', () => {
  const world = useDaemon('2s');

  it('gives up on a cluster that keeps refusing', async () => {
    world.cluster.inject('read', { code: Code.UNAVAILABLE, message: 'overloaded' });
    await world.assertFails(await world.put('refused'), /overloaded/);
  });

  it("gives up on a stall, does not wait anew for the kernel's retry, and recovers", async () => {
    const digest = await world.put('stalled');
    let release;
    world.cluster.inject('read', {
      afterBytes: 100_000,
      until: new Promise((resolve) => (release = resolve)),
    });
    await world.assertFails(digest, /sent nothing for 2000 ms/);
    const again = world.daemon.shell(`! cat "$MOUNT/cas/blobs/sha256/file/${blobName(digest)}" 2>&1`);
    assert.match(await again, /Input\/output error/);
    await eventually('the short try is logged', () =>
      world.daemon.logLines.some(({ cause }) => /sent nothing for 500 ms/.test(cause)),
    );
    release();
    await world.client.read(digest);
    await world.assertReads(digest);
  });

  it('gives up on a cluster that never answers', async () => {
    world.cluster.inject('read', { until: NEVER });
    await world.assertFails(await world.put('silent'), /sent nothing/);
  });

  it('lets a slow download take longer, as long as it moves', async () => {
    const digest = await world.put('trickle');
    for (let step = 1; step <= 6; step++) {
      const until = setTimeout(step * 500);
      world.cluster.inject('read', { times: 1, afterBytes: 500_000, until, code: Code.UNAVAILABLE });
    }
    await world.assertReads(digest);
  });
});
