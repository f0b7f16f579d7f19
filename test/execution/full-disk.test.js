import assert from 'node:assert/strict';
import { LocalRunner } from '#clientd/execution/local-runner.js';
import { FileType, NodeId } from '#clientd/vfs/attributes.js';
import { fsError } from '#clientd/vfs/fs-error.js';
import { Journal } from '#clientd/vfs/tree/journal.js';
import { openVfs } from '#clientd/vfs/vfs.js';
import { useCluster } from '../cache/rig.js';
import { removeTemporary, temporaryDirectory } from '../fixtures/temporary.js';

const owner = { uid: 1, gid: 1 };
const { append } = Journal.prototype;

describe('the local runner on a full disk', () => {
  const world = useCluster();
  let directory, vfs;

  afterEach(async () => {
    Journal.prototype.append = append;
    await vfs?.close();
    if (directory) removeTemporary(directory);
  });

  it('opens, and leaves the roots of earlier actions to a later start', async () => {
    const { store, cache: routes, clock, log } = world.rig;
    directory = temporaryDirectory('runner');
    vfs = openVfs({ directory, store, database: store.database, routes, owner, retryForMs: 0, clock, log });
    vfs.tree.create(NodeId.SCRATCH, '.actions', { mode: FileType.FOLDER | 0o755, owner });
    const open = () =>
      LocalRunner.open({ directory, vfs, mountState: () => ({ problem: 'none' }), clock, log });

    Journal.prototype.append = () => {
      throw fsError('ENOSPC');
    };
    await open();
    assert.ok(vfs.tree.lookup(NodeId.SCRATCH, '.actions'));

    Journal.prototype.append = append;
    await open();
    assert.equal(vfs.tree.lookup(NodeId.SCRATCH, '.actions'), undefined);
  });
});
