import type { Clock } from '../base/clock.js';
import type { Log } from '../base/log.js';
import type { BlobFiles } from './blob-files.js';
import type { BlobIndex } from './blob-index.js';
import type { Ledger } from './ledger.js';
import type { LmdbDatabase } from './lmdb-database.js';
import type { SetAside } from './set-aside.js';
import type { Trash } from './trash.js';

/** What is on disk, as the store's policies see it. */
export interface StoreParts {
  readonly database: LmdbDatabase;
  readonly ledger: Ledger;
  readonly index: BlobIndex;
  readonly files: BlobFiles;
  readonly trash: Trash;
  readonly setAside: SetAside;
  readonly clock: Clock;
  readonly log: Log;
  /** Aborts when the store starts to close. */
  readonly closing: AbortSignal;
}
