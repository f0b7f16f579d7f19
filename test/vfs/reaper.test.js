import assert from 'node:assert/strict';
import { existsSync, mkdirSync } from 'node:fs';
import { join } from 'node:path';
import { systemClock } from '#clientd/base/clock.js';
import { createLog } from '#clientd/base/log.js';
import { Store } from '#clientd/store/store.js';
import { FileType, NodeId } from '#clientd/vfs/attributes.js';
import { FileClock } from '#clientd/vfs/file-clock.js';
import { fsError } from '#clientd/vfs/fs-error.js';
import { KernelView } from '#clientd/vfs/kernel-view.js';
import { FilePool } from '#clientd/vfs/tree/file-pool.js';
import { Journal } from '#clientd/vfs/tree/journal.js';
import { Reaper } from '#clientd/vfs/tree/reaper.js';
import { TreeRows } from '#clientd/vfs/tree/tree-rows.js';
import { WritableTree } from '#clientd/vfs/tree/writable-tree.js';
import { eventually } from '../fixtures/mounted-daemon.js';
import { removeTemporary, temporaryDirectory } from '../fixtures/temporary.js';

const log = createLog('silent');
const owner = { uid: 1, gid: 1 };
const { append } = Journal.prototype;

describe('the reaper', () => {
  let directory, store, rows, tree, pool, reaper;

  function createFile(name) {
    const content = { kind: 'pool', file: rows.allocateId(), hasHoles: false, digest: undefined };
    const { id } = tree.create(NodeId.SCRATCH, name, { mode: FileType.FILE | 0o644, owner, content });
    return { id, file: content.file, path: pool.pathOf(content.file) };
  }

  beforeEach(async () => {
    directory = temporaryDirectory('reaper');
    store = await Store.open({ directory, maxSizeBytes: 64 << 20, clock: systemClock, log });
    rows = new TreeRows({
      journalDirectory: join(directory, 'journal'),
      database: store.database,
      store,
      log,
    });
    const kernel = new KernelView();
    const clock = new FileClock(systemClock);
    tree = new WritableTree({ rows, kernel, clock, owner, onOrphan: (id) => reaper.add(id) });
    pool = new FilePool(join(directory, 'pool'), store.setAside);
    reaper = new Reaper(tree, pool, kernel, log);
  });

  afterEach(async () => {
    Journal.prototype.append = append;
    await reaper.stop();
    await rows.close();
    pool.close();
    await store.close();
    removeTemporary(directory);
  });

  it('frees the bytes of deleted files on a disk too full for the journal', async () => {
    tree.create(NodeId.SCRATCH, 'folder', { mode: FileType.FOLDER | 0o755, owner });
    const large = createFile('large');
    pool.write(large.file, 0, Buffer.from('bytes'), 0);
    tree.remove(NodeId.SCRATCH, 'folder');
    tree.remove(NodeId.SCRATCH, 'large');
    Journal.prototype.append = () => {
      throw fsError('ENOSPC');
    };
    await eventually('the bytes are gone', () => !existsSync(large.path), 10_000);
  });

  it('goes on past a pool file that cannot be removed, and keeps its row', async () => {
    const [stuck, other] = ['stuck', 'other'].map(createFile);
    mkdirSync(stuck.path, { recursive: true });
    pool.write(other.file, 0, Buffer.from('bytes'), 0);
    tree.remove(NodeId.SCRATCH, 'stuck');
    tree.remove(NodeId.SCRATCH, 'other');
    await eventually('the other file is reclaimed', () => !rows.inode(other.id), 10_000);
    assert.ok(!existsSync(other.path));
    assert.equal(rows.inode(stuck.id).links, 0);
  });
});
