import { failedPrecondition, invalidArgument, notFound, quote } from '../base/status-error.js';
import type { Call } from '../reapi/call.js';
import type { admin } from '../reapi/messages.js';
import type { BlobStore } from '../store/blob-store.js';
import { NodeId, isFile } from '../vfs/attributes.js';
import type { WritableTree } from '../vfs/tree/writable-tree.js';
import type { OutputPathRecord } from './output-path-records.js';
import type { OutputPaths } from './output-paths.js';
import { walkFiles } from './walk-files.js';

/** The output paths, as a person lists and removes them. */
export class OutputPathList {
  constructor(
    private readonly paths: OutputPaths,
    private readonly tree: WritableTree,
    private readonly store: BlobStore,
  ) {}

  running(): admin.IOutputPath[] {
    return this.paths.records.all().flatMap((record) => (record.isRunning ? [describe(record)] : []));
  }

  routes(): admin.IOutputRoute[] {
    return this.paths.records.all().map(({ id, route }) => ({ id, route }));
  }

  /** The most recently used first. */
  async measureAll(call: Call): Promise<admin.IOutputPath[]> {
    const measured: admin.IOutputPath[] = [];
    for (const record of this.paths.records.all().sort((a, b) => b.lastUsedMs - a.lastUsedMs)) {
      measured.push({ ...describe(record), ...(await this.measure(record.id, call)) });
    }
    return measured;
  }

  async remove({ name, force }: admin.RemoveOutputPathRequest): Promise<admin.IOutputPath> {
    const all = this.paths.records.all();
    const named = all.filter((record) => record.id === name || record.name === name);
    const [record, ...others] = named.length > 0 ? named : all.filter(({ workspace }) => workspace === name);
    if (!record) throw notFound(`no output path is named ${quote(name)}; "clientd outputs" lists them`);
    if (others.length > 0) {
      const names = [record, ...others].map((each) => each.name ?? each.id).join(', ');
      throw invalidArgument(`${quote(name)} has several output paths; name one of ${names}`);
    }
    if (record.isRunning && !force) {
      throw failedPrecondition(`a build is running in ${quote(name)}; if it has died, add --force`);
    }
    await this.paths.remove(record.id);
    return describe(record);
  }

  private async measure(id: string, call: Call): Promise<admin.IOutputPath> {
    const totals = { files: 0, promisedBytes: 0, heldBytes: 0 };
    const root = this.tree.lookup(NodeId.OUTPUTS, id);
    for await (const batch of root ? walkFiles(this.tree, root.id) : []) {
      call.signal.throwIfAborted();
      for (const { inode } of batch) {
        if (!isFile(inode)) continue;
        totals.files++;
        totals.promisedBytes += inode.sizeBytes;
        if (inode.content.kind !== 'blob' || this.store.contains(inode.content.digest))
          totals.heldBytes += inode.sizeBytes;
      }
    }
    return totals;
  }
}

function describe(record: OutputPathRecord): admin.IOutputPath {
  const { id, name, workspace, buildId, isRunning, startedAtMs, lastUsedMs } = record;
  return { id, name, workspace, buildId, isRunning, startedAtMs, lastUsedAtMs: lastUsedMs };
}
