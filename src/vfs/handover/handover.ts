import { existsSync, mkdirSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import type { Database, Table } from '../../store/database.js';
import type { CasTree } from '../cas/cas-tree.js';
import type { KernelView } from '../kernel-view.js';
import type { WritableTree } from '../tree/writable-tree.js';
import { CasNodeLog } from './cas-node-log.js';
import { OwedInvalidations } from './owed-invalidations.js';

const TERMS_KEY = Buffer.from('terms');

export interface HandoverParts {
  /** A folder of its own. */
  readonly directory: string;
  readonly database: Database;
  readonly tree: WritableTree;
  readonly cas: CasTree;
  readonly kernel: KernelView;
}

/**
 * What a later daemon needs, beside the tree, to carry on with a live mount. The mount's terms are a row in the
 * tree's database, so a mount is never continued with another tree, whose ids would mean other files.
 */
export class Handover {
  private readonly table: Table;
  private readonly nodeLog: CasNodeLog;
  private readonly owed: OwedInvalidations;

  constructor(private readonly parts: HandoverParts) {
    this.table = parts.database.table('mount.handover');
    this.nodeLog = new CasNodeLog(join(parts.directory, 'cas-nodes'));
    this.owed = new OwedInvalidations(parts.directory);
  }

  /** Takes on the kernel's nodes if the last mount had these terms. Call it before anything else runs. */
  resume(terms: string): boolean {
    const { directory, tree, cas, kernel } = this.parts;
    const isSameMount = this.table.get(TERMS_KEY)?.toString() === terms;
    if (!isSameMount || tree.rows.hasLostChanges || !existsSync(directory)) return false;
    kernel.inherit(tree.rows.allocateId());
    for (const record of this.nodeLog.read()) {
      cas.inherit(record);
      kernel.doubt(record.id);
    }
    this.record();
    return true;
  }

  /** After `resume`, once the kernel can be reached: tells it of the changes that it may have missed. */
  catchUp(): Promise<void> {
    return this.owed.settle((invalidations) => this.parts.kernel.invalidate(invalidations));
  }

  /** Before a new mount. */
  async forgetMount(): Promise<void> {
    const { directory, database, tree, cas, kernel } = this.parts;
    kernel.inherit(0);
    cas.recorder = tree.owed = undefined;
    rmSync(directory, { recursive: true, force: true });
    if (this.table.doesExist(TERMS_KEY)) await database.transaction(() => this.table.removeSync(TERMS_KEY));
  }

  /** Makes the mount that is being served one that can be resumed under these terms. */
  async offer(terms: string): Promise<void> {
    const { directory, database, tree, cas } = this.parts;
    mkdirSync(directory, { recursive: true, mode: 0o700 });
    this.record();
    cas.recordAll();
    // A new mount numbers its requests from the start.
    tree.rows.forgetLastRequest();
    await database.transaction(() => this.table.putSync(TERMS_KEY, Buffer.from(terms)));
  }

  close(): void {
    this.nodeLog.close();
  }

  private record(): void {
    this.parts.cas.recorder = this.nodeLog;
    this.parts.tree.owed = this.owed;
  }
}
