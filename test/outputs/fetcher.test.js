import assert from 'node:assert/strict';
import { Code, cancelled } from '#clientd/base/status-error.js';
import { Fetcher } from '#clientd/outputs/fetcher.js';
import { ownCall } from '#clientd/reapi/call.js';
import { FileType, NodeId } from '#clientd/vfs/attributes.js';
import { openVfs } from '#clientd/vfs/vfs.js';
import { collect, until, useCluster } from '../cache/rig.js';
import { encodeFolder } from '../fixtures/blobs.js';
import { removeTemporary, temporaryDirectory } from '../fixtures/temporary.js';

const owner = { uid: 1, gid: 1 };

describe('a fetch', () => {
  const world = useCluster();
  let directory, vfs;

  afterEach(async () => {
    await vfs?.close();
    if (directory) removeTemporary(directory);
  });

  it('ends when it is cancelled, although a folder is still being retried', async () => {
    const { store, cache: routes, clock, log } = world.rig;
    const { database } = store;
    directory = temporaryDirectory('fetcher');
    vfs = openVfs({ directory, store, database, routes, owner, retryForMs: 3_600_000, clock, log });
    const content = { kind: 'directory', digest: encodeFolder({ a: 'one' }).root, route: world.route.key };
    vfs.tree.create(NodeId.SCRATCH, 'root', { mode: FileType.FOLDER | 0o755, owner, content });
    world.cluster.inject('batchReadBlobs', { code: Code.UNAVAILABLE });

    const cancel = new AbortController();
    const fetching = collect(new Fetcher(vfs, routes, store).fetch(['scratch/root'], ownCall(cancel.signal)));
    await until(() => world.cluster.calls('batchReadBlobs') > 0);
    cancel.abort(cancelled('the client left'));
    await assert.rejects(fetching, { code: Code.CANCELLED });
  });
});
