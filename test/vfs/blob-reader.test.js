import assert from 'node:assert/strict';
import { Code } from '#clientd/base/status-error.js';
import { BlobReader } from '#clientd/vfs/blob-reader.js';
import { gate, randomBlob, useCluster } from '../cache/rig.js';

describe("the mount's blob reader", () => {
  const world = useCluster();

  it("does not wait anew for the kernel's retry after a cluster was over its quota", async function () {
    this.timeout(20_000);
    const { store, cache: routes, clock, log } = world.rig;
    const { signal } = new AbortController();
    const reader = new BlobReader({ store, routes, retryForMs: 2000, clock, log, signal });
    const address = { route: world.route.key, digest: randomBlob(5_000_000).digest };
    const read = () => reader.read(address, 0, 1, () => 'file');

    world.cluster.inject('read', { code: Code.RESOURCE_EXHAUSTED, message: 'over quota' });
    await assert.rejects(read(), { errno: 'EIO', message: /over quota/ });

    // Silence, since the message then names the limit that was in force.
    const { open: release, opened } = gate();
    world.cluster.heal();
    world.cluster.inject('read', { until: opened });
    await assert.rejects(read(), { message: /sent nothing for 500 ms/ }).finally(release);
  });
});
